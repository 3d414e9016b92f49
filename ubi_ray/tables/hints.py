"""Guess what a column holds from its name or its labels, in several European languages."""

import re
import unicodedata
from collections.abc import Iterable

# Each pattern must match a whole word of a column's name, in lower case and without accents.
_WORDS = {
    "id": r"(pol\w*|drv|driver|cust\w*)?id|idpol|no|nr|nro|key|ref\w*"
    r"|\w*n(um|ummer|umero)|pol(ic|iz|is|ss)\w*"
    r"|contra[ct]\w*|vertrag\w*|apolice|client\w*|customer|kunde\w*",
    "exposure": r"\w*expo\w*|esposizione|earned|duration|duree|duracion|durata|laufzeit"
    r"|jahreseinheit\w*|(car|policy|risk|vehicle)years?",
    "claims": r"\w*claim\w*|\w*sinis\w*|\w*sinies\w*|\w*schad\w*|accidents?|loss(es)?|szkod\w*",
    "valuation": r"e?valu(ation|ed)\w*|as(of|at)\w*|snapshot\w*|stichtag|bewertung\w*|inventaire",
    "sex": r"(?!\w*(es|us)sex|middlesex)\w*sex[eofm]?|sex(fe)?male|\w*gender\w*|\w*geschlecht"
    r"|geslacht|sesso|genero|kjonn|plec|sukupuoli|(is)?(fe)?male|wom[ae]n|femme|homme|mujer"
    r"|hombre|weiblich|ma(e)?nnlich|frau|vrouw|femmina|maschio",
}
# The labels for men, and those for women.
_SEXES = (
    {"m", "male", "man", "homme", "hombre", "masculin", "masculino", "mannlich", "mr", "herr"},
    {"f", "female", "woman", "femme", "mujer", "feminin", "femenino", "weiblich", "mrs", "frau"}
    | {"ms", "miss"},
)
_UNSTATED = {"", "u", "x", "unknown", "other", "na", "dr"}  # labels that say neither


def _plain(text: str) -> str:
    """Return the text without accents, and without any other character that is not ASCII."""
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def suggests(name: str, what: str) -> bool:
    """Return whether a word in a column's name suggests that the column holds `what`.

    `what` is "id", "exposure", "claims", "valuation" or "sex". For exposure and valuation, two
    adjacent words are also tried as one, as in `car_years` or `as_of`.
    """
    words = re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _plain(name)).lower())
    pairs = map(str.__add__, words, words[1:]) if what in ("exposure", "valuation") else ()
    return any(re.fullmatch(_WORDS[what], word) for word in (*words, *pairs))


def holds_sex(name: str, labels: Iterable[str]) -> bool:
    """Return whether a column holds the driver's sex, judging by its name or its labels.

    The labels must include both sexes, and otherwise only words such as "unknown".
    """
    if suggests(name, "sex"):
        return True
    found = {_plain(label).strip(" .").lower() for label in labels} - _UNSTATED
    return all(found & sex for sex in _SEXES) and found <= set.union(*_SEXES)
