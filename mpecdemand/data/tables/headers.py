"""Finding a frame's columns by name, whatever their letter case and spacing."""

import pandas as pd

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.tables.cells import name_key


class Headers:
    """The names of a frame's columns, among which the named levels of its index count too.

    A name such as "city:quarter" that is not itself a column stands for the combinations of those columns. `role`
    says which table the frame is, such as "products", for messages.
    """

    def __init__(self, frame: pd.DataFrame, role: str) -> None:
        self.frame = frame
        self.role = role
        index_levels = [name for name in frame.index.names if name and name not in frame.columns]
        self.names: list[object] = [*frame.columns, *index_levels]
        self._spellings: dict[str, list[object]] = {}
        for header in self.names:
            self._spellings.setdefault(name_key(header), []).append(header)

    def has(self, name: str) -> bool:
        """Return whether a name is a column, or a combination of columns."""
        return name_key(name) in self._spellings or bool(self.parts(name))

    def parts(self, name: str) -> list[str]:
        """Return the columns that a name such as "city:quarter" combines, or an empty list if it is no combination."""
        if name_key(name) in self._spellings:
            return []
        parts = name.split(":")
        is_combination = len(parts) > 1 and all(name_key(part) in self._spellings for part in parts)
        return parts if is_combination else []

    def spelling(self, name: str) -> object:
        """Return the frame's spelling of a name. An exact match is preferred, and none or several are refused."""
        matches = self._spellings.get(name_key(name), [])
        if not matches and ":" in name:
            return ":".join(str(self.spelling(part)) for part in name.split(":"))
        if not matches:
            raise InputError(f"The {self.role} table has no column '{name}'. {suggestion(name, self.names)}")
        matches = [header for header in matches if header == name] or matches
        if len(matches) > 1:
            raise InputError(f"The {self.role} table has {len(matches)} columns named '{name}'. Rename all but one.")
        return matches[0]

    def column(self, name: str) -> pd.Series:
        """Return a column or a level of the index, in the frame's order."""
        header = self.spelling(name)
        if header in self.frame:
            return self.frame[header]
        return self.frame.index.get_level_values(header).to_series()
