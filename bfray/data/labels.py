"""The words with which exports label a total, in the languages that they come in."""

import polars as pl

DASHES = ["-", "--", "---", "–", "—", "−"]

_TOTAL = (
    r"(?:grand |overall |report |account )?(?:sub[ -]?)?totals?|sum|summary|total g[eé]n[eé]ral"
    r"|total geral|sous-total|totale(?: complessivo)?|totales|(?:eind|sub)?totaal|totalt|suma"
    r"|(?:gesamt|zwischen)?summe|gesamt(?:ergebnis)?|insgesamt|razem|toplam|итого?|общий итог"
    r"|всего|[合总總総小][计計]|[합총소]계"
    r"|endsumme|totalsumma|summa|celkem|yhteensä|i alt|összesen|tổng cộng|المجموع|الإجمالي|σύνολο"
)
# "Total", "Total: Account" or "Total (3 ads)".
SAYS_TOTAL = rf"(?i)^\W*(?:{_TOTAL})(?:\W*$|\s*[:：(]|\s+[-–—]\s)"
# Those, and also "Total Fitness", "Colgate Total" and "All ages", which may be real names.
HINTS_AT_TOTAL = (
    rf"(?i)^\W*(?:{_TOTAL}|all|overall|average|results? from)\b|\s(?:{_TOTAL}|ergebnis)\W*$"
)
SAYS_ALL = r"(?i)^\W*(?:all|overall|average)\W*$"
SAYS_NOTHING = r"(?i)^\W*(?:n/?a|none|null|\*)\W*$"


def matching(cells: pl.Series, pattern: str) -> pl.Series:
    """Mark the cells that match. Each distinct text is tried once."""
    distinct = cells.unique().cast(pl.String)
    return cells.is_in(distinct.filter(distinct.str.contains(pattern)).implode()).fill_null(False)
