"""Tables for a terminal."""

import polars as pl


def aligned(table: pl.DataFrame) -> str:
    """The table as lines for a terminal."""
    cells = table.select(pl.all().cast(pl.String).fill_null("-"))
    cells = pl.concat([pl.DataFrame({name: [name] for name in cells.columns}), cells])
    cells = cells.select(pl.all().str.replace_all(r"[\p{Cc}\u202a-\u202e\u2066-\u2069]", "\ufffd"))
    padded = (pl.nth(index).str.pad_end(pl.nth(index).str.len_chars().max()) for index in range(cells.width))
    return str(
        cells.select(pl.concat_str(padded, separator="  ").str.strip_chars_end().str.join("\n")).item()
    )
