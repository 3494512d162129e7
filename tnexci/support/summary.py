"""Short accounts of results, for a terminal and for a notebook."""

import html
from abc import ABC, abstractmethod


class Summarised(ABC):
    """Prints as a title over named rows: as text with `str`, and as a table in a notebook."""

    @abstractmethod
    def _summary(self) -> tuple[str, dict[str, str]]:
        """The title and the rows."""

    def __str__(self) -> str:
        title, rows = self._summary()
        width = max(map(len, rows), default=0)
        return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        body = "".join(
            f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>"
            for name, text in rows.items()
        )
        return f"<b>{html.escape(title)}</b><table>{body}</table>"
