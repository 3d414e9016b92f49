"""What a column's name, or its labels, suggest that it holds."""

import re
import unicodedata
from collections.abc import Iterable

# Each is matched against the words of a name, whole.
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
_SEXES = (
    {"m", "male", "man", "homme", "hombre", "masculin", "masculino", "mannlich", "mr", "herr"},
    {"f", "female", "woman", "femme", "mujer", "feminin", "femenino", "weiblich", "mrs", "frau"}
    | {"ms", "miss"},
)
_UNSTATED = {"", "u", "x", "unknown", "other", "na", "dr"}


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def suggests(name: str, what: str) -> bool:
    """Whether a word in the name, or two run together, suggests `what`."""
    words = re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _plain(name)).lower())
    pairs = map(str.__add__, words, words[1:]) if what in ("exposure", "valuation") else ()
    return any(re.fullmatch(_WORDS[what], word) for word in (*words, *pairs))


def holds_sex(name: str, labels: Iterable[str]) -> bool:
    """By a column's name, or by its labels."""
    if suggests(name, "sex"):
        return True
    found = {_plain(label).strip(" .").lower() for label in labels} - _UNSTATED
    return all(found & sex for sex in _SEXES) and found <= set.union(*_SEXES)
