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
    "claims": r"\w*claim\w*|\w*clm\w*|crash\w*|\w*skad\w*"
    r"|\w*sinis\w*|\w*sinies\w*|\w*schad\w*|accidents?|loss(es)?|szkod\w*",
    "paid": r"paid|incurred|cost|payout|indemni\w*|montant|charge|importe|aufwand|severity",
    "premium": r"\w*prem\w*|prime|prima|pra(e)?mie|beitrag|price|gwp|cotisation",
    "start": r"\w*start\w*|beg\w*|from|effect\w*|incep\w*|debut|inicio|renewal",
    "end": r"end(e|ed)?|enddate|fin|expir\w*|cancel\w*|terminat\w*|resil\w*|lapsed?|storno\w*"
    r"|ablauf\w*|baja",
    "valuation": r"e?valu(ation|ed)\w*|as(of|at)\w*|snapshot\w*|stichtag|bewertung\w*|inventaire",
    "sex": r"(?!\w*(es|us)sex|middlesex)\w*sex[eofm]?|sex(fe)?male|\w*gender\w*|\w*geschlecht"
    r"|geslacht|sesso|genero|kjonn|plec|sukupuoli|(is)?(fe)?male|wom[ae]n|femme|homme|mujer"
    r"|hombre|weiblich|ma(e)?nnlich|frau|vrouw|femmina|maschio",
    "protected": r"race|racial|raza|razza|rasse|\w*ethni\w*|etni\w*|caste|hispanic|latino"
    r"|\w*religi\w*|faith|creed|konfession|nationalit\w*|na[cz]ionali\w*|citizenship"
    r"|staatsangeh\w*|nationalorigin|countryofbirth|birthcountry|birthplace|ancestry"
    r"|disabilit\w*|handicap\w*|\w*behinder\w*|discapacidad|pregnan\w*|sexual\w*",
}
# The labels for men, and those for women.
_SEXES = (
    {"m", "male", "man", "homme", "hombre", "masculin", "masculino", "mannlich", "mr", "herr"},
    {"f", "female", "woman", "femme", "mujer", "feminin", "femenino", "weiblich", "mrs", "frau"}
    | {"ms", "miss"},
)
_UNSTATED = {"", "u", "x", "unknown", "other", "na", "dr"}  # labels that say neither
# Two of these labels in one column show race or religion. Cars may be white, black or Asian too,
# so the first two are not among them.
_PROTECTED_LABELS = {
    *("asian", "caucasian", "hispanic", "latino", "african american", "native american"),
    *("christian", "catholic", "protestant", "muslim", "jewish", "hindu", "buddhist", "sikh"),
}


def _plain(text: str) -> str:
    """Return the text without accents, and without any other character that is not ASCII."""
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def suggests(name: str, what: str) -> bool:
    """Return whether a word in a column's name suggests that the column holds `what`.

    `what` is a key of `_WORDS`. For some, adjacent words are also tried as one, as in `car_years`,
    `as_of` or `country_of_birth`.
    """
    words = re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _plain(name)).lower())
    lengths = (1, 2, 3) if what in ("exposure", "valuation", "protected") else (1,)
    runs = ("".join(words[k : k + length]) for length in lengths for k in range(len(words)))
    return any(re.fullmatch(_WORDS[what], run) for run in runs)


def is_protected(name: str, labels: Iterable[str]) -> bool:
    """Return whether a column holds sex, race, religion or the like, by its name or its labels.

    To show sex, the labels must include both sexes, and otherwise only words such as "unknown".
    """
    found = {_plain(label).strip(" .").lower() for label in labels} - _UNSTATED
    if suggests(name, "sex") or suggests(name, "protected"):
        return True
    if len(found & _PROTECTED_LABELS) + ({"black", "white"} <= found) >= 2:
        return True
    return all(found & sex for sex in _SEXES) and found <= set.union(*_SEXES)
