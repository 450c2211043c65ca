"""PETSc options that belong to one operator, and leave the global options database unchanged."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

Settings = Mapping[str, object]

# These options are switched off wherever the user has set them, for inner solvers too. The first
# two would overwrite a matrix on which the error bounds rest, and the third would start a solve
# from whatever its output vector holds.
_FORBIDDEN_OPTIONS = "ksp_diagonal_scale", "pc_factor_in_place", "ksp_initial_guess_nonzero"

# The database entries that the currently open `Options.active` blocks have overwritten. Each full
# name, prefix included, maps to the user's own value, or to None if the user had set none.
_overwritten: dict[str, str | None] = {}


class Options:
    """A user's `petsc_options`, with their prefix.

    These values take precedence over PETSc's global options database, which in turn takes
    precedence over the library's defaults.
    """

    def __init__(self, prefix: str | None = None, values: Settings | None = None) -> None:
        # The "x" lets the empty prefix pass.
        if prefix is not None and not (isinstance(prefix, str) and _is_name(prefix or "x")):
            raise ValueError(f"petsc_options_prefix must be a name like 'heat_', not {prefix!r}")
        if values is not None and not isinstance(values, Mapping):
            raise TypeError(f"petsc_options must be a dict, not {type(values).__name__}")
        self.prefix = "fraclap_" if prefix is None else prefix
        self._values = {str(key).lstrip("-"): value for key, value in (values or {}).items()}
        for key in self._values:
            if not _is_name(key):
                raise ValueError(f"petsc_options has the key {key!r}, which is no option's name")
        self._database = PETSc.Options(self.prefix)

    def get(self, key: str) -> str | None:
        """Return what the user has set for a key, here or in the database, or None."""
        if key in self._values:
            return str(self._values[key])
        return self._in_database(key)

    def _in_database(self, key: str) -> str | None:
        """Return the user's own database entry, even if an `active` block has overwritten it."""
        if self.prefix + key in _overwritten:
            return _overwritten[self.prefix + key]
        return str(self._database.getString(key, "")) if self._database.hasName(key) else None

    def keys(self) -> list[str]:
        """Return the keys that the user has set, here or in the database, without the prefix."""
        # An entry that `_overwritten` maps to None was added by an `active` block, not by the user.
        entries = (
            key
            for key in self._database.getAll()
            if _overwritten.get(self.prefix + key, "") is not None
        )
        return list(dict.fromkeys((*self._values, *entries)))

    def mentions(self, start: str) -> bool:
        """Return whether the user has set any key that begins with `start`."""
        return any(key.startswith(start) for key in self.keys())

    def subset(self, keys: Iterable[str], suffix: str) -> "Options":
        """Return only these of the user's options, under the prefix with this suffix."""
        values = {key: self._values.get(key, self._in_database(key) or None) for key in keys}
        return Options(self.prefix + suffix, values)

    @contextmanager
    def active(self, defaults: Settings) -> Iterator[None]:
        """Put the user's options and the `defaults` into the database, for a `with` block.

        PETSc reads the options of inner solvers as late as the first solve, so the block must
        enclose every call that may set up a solver. Blocks may be nested, as when an equation's
        solver calls an operator's solver. The inner block then does not see the entries that the
        outer block has added, whatever the two prefixes are.
        """
        database = self._database
        outer = _overwritten.copy()
        values = {key: value for key, value in defaults.items() if self._in_database(key) is None}
        values.update(self._values)
        values.update({key: False for key in self.keys() if key.endswith(_FORBIDDEN_OPTIONS)})
        before = database.getAll()
        # The entries that outer blocks have written, with the user's values to put back meanwhile.
        # A flag without a value is read as "", but must be written as None.
        hidden = {key: outer[self.prefix + key] for key in before if self.prefix + key in outer}
        try:
            for key, user_value in hidden.items():
                if user_value is None:
                    del database[key]
                else:
                    database[key] = user_value or None
            for key, value in values.items():
                _overwritten.setdefault(self.prefix + key, before.get(key))
                database[key] = value
            yield
        finally:
            # Remove every new key, since PETSc itself adds the current name of a deprecated option.
            for key in database.getAll().keys() - before.keys():
                del database[key]
            for key in (values.keys() | hidden.keys()) & before.keys():
                database[key] = before[key] or None
            _overwritten.clear()
            _overwritten.update(outer)


def _is_name(text: str) -> bool:
    return text[:1].isalpha() and text.isascii() and not any(char.isspace() for char in text)
