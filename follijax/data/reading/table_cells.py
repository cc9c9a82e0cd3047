"""Reading the cells of a table by column."""

from follijax.data.reading.cells import folded, is_missing
from follijax.data.reading.headers import Column
from follijax.data.reading.layout import Region
from follijax.data.reading.sheets import Sheet


class TableCells:
    """The rows of a region, under its columns as far as they are understood."""

    def __init__(self, sheet: Sheet, region: Region, columns: list[Column]) -> None:
        self.sheet = sheet
        self.place = sheet.place
        self.region = region
        self.rows = region.rows
        self.columns = columns

    def cells_of(self, column: Column) -> list[str]:
        return [row.cell(column.position) for row in self.rows]

    def animals(self) -> list[str]:
        """Return the animal of each row, as it is written there or above."""
        column = next((column for column in self.columns if column.role == "cow"), None)
        if column is None:
            return [self.region.title.labels.get("cow", self.sheet.title)] * len(self.rows)
        names: list[str] = []
        above = ""
        for name in self.cells_of(column):
            above = name or above
            names.append(above)
        return names

    def values_in(self, column: Column) -> set[str]:
        return {cell for cell in set(self.cells_of(column)) if not is_missing(cell)}

    def is_constant(self, column: Column) -> bool:
        """Return whether a column has values, and never two for one record."""
        first_of_role = {other.role: other for other in reversed(self.columns)}
        roles = [role for role in ("group", "period", "wave") if role in first_of_role]
        labels = dict.fromkeys(roles, "")
        values: dict[tuple[str, ...], str] = {}
        for animal, row in zip(self.animals(), self.rows, strict=True):
            for role in roles:
                labels[role] = row.cell(first_of_role[role].position) or labels[role]
            cell = folded(row.cell(column.position))
            if is_missing(cell):
                continue
            first_value = values.setdefault((animal, *labels.values()), cell)
            if cell != first_value:
                return False
        return bool(values)
