"""The names of months, and years of two digits."""

_SPELLINGS = (
    "january jan januar jän janvier janv enero ene gennaio januari janeiro",
    "february feb februar février févr fév febrero febbraio februari fevereiro fev",
    "march mar märz mär mrz mars marzo maart mrt março",
    "april apr avril avr abril abr aprile",
    "may mai mayo maggio mag mei maio",
    "june jun juni juin junio giugno giu junho",
    "july jul juli juillet juil julio luglio lug julho",
    "august aug août agosto ago augustus",
    "september sep sept septembre septiembre settembre set setembro",
    "october oct oktober okt octobre octubre ottobre ott outubro out",
    "november nov novembre noviembre novembro",
    "december dec dezember dez décembre déc diciembre dic dicembre dezembro",
)
MONTHS = {spelling: number for number, names in enumerate(_SPELLINGS, start=1) for spelling in names.split()}
"""Each month's number, by its name in English, German, French, Spanish, Italian, Dutch or Portuguese."""

_FIRST_SHORT_YEAR = 69
"""As in POSIX, 69 is 1969 and 68 is 2068."""


def full_year(digits: str) -> int:
    """Return the year that two or four digits spell."""
    year = int(digits)
    if len(digits) > 2:
        return year
    return year + (1900 if year >= _FIRST_SHORT_YEAR else 2000)
