"""Take absolute paths out of what may be published."""

import re

import pandas as pd

from search_spaces.sweep_file import MODEL_PREFIX

# The folders of an absolute path. In quotes they may hold spaces.
_FOLDERS = re.compile(
    r"""(?<=['"])(?:[A-Za-z]:)?(?:[/\\]+[^/\\'"\n]+)+(?=[/\\])"""
    r"""|(?:(?<=file://)|(?<![\w./\\…)\]-]))(?:/(?!/)|[A-Za-z]:\\)[^\s'"]*[^\s'"/\\](?=[/\\])"""
)


def without_folders(text: str) -> str:
    """Absolute paths cut down to their last part, since the rest names people and machines."""
    return _FOLDERS.sub("…", text)


def publishable(table: pd.DataFrame) -> pd.DataFrame:
    """The table with no absolute path in its free text: errors, and a model's arguments."""

    def cut(column: pd.Series) -> pd.Series:
        texts = [value for value in column.unique() if isinstance(value, str)]
        changes = {text: short for text in texts if (short := without_folders(text)) != text}
        return column.map(lambda value: changes.get(value, value)) if changes else column

    free = [name for name in table.columns if name == "error" or name.startswith(MODEL_PREFIX)]
    return table.assign(**{name: cut(table[name]) for name in free})
