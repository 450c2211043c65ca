"""The methods of the paper. Private."""
