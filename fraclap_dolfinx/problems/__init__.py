"""The problems that users pose, each a choice of functions and loads. Private."""
