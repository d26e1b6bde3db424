"""Whether the meaning of a quality flag is good or bad, judged by its whole words."""

import re

_BAD = {
    *("bad", "fail", "fails", "failed", "failure", "suspect", "suspicious", "missing", "invalid"),
    *("reject", "rejected", "worst", "poor", "wrong", "questionable", "doubtful", "erroneous"),
    *("outside", "unusable", "unreliable", "spike", "outlier", "inconsistent", "implausible"),
    *("unacceptable", "incorrect", "abnormal", "corrupt", "corrupted", "blacklisted", "nodata"),
}
_GOOD = {
    *("good", "pass", "passed", "ok", "okay", "valid", "validated", "best", "nominal", "normal"),
    *("accept", "accepted", "acceptable", "usable", "reliable", "recommended", "correct"),
}
# These are no fault, and neither is their opposite.
_NEUTRAL = {
    *("interpolated", "estimated", "changed", "corrected", "adjusted", "verified", "approved"),
    *("unknown", "unchecked", "checked", "evaluated", "applied", "unchanged", "provisional"),
}
_PHRASES = {
    r"no data|low quality|out of|do not use": True,
    r"high quality|^high$|no qc|not used": False,
}
_NEGATIONS = {"no", "not", "non", "without", "never"}


def is_bad(meaning: str) -> bool | None:
    """Whether a flag's meaning rules a value out. None where the words are not known."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", meaning)]
    text = " ".join(words)
    verdicts = [bad for phrase, bad in _PHRASES.items() if re.search(rf"\b({phrase})\b", text)]
    negated = False
    for word in words:
        if word in _NEGATIONS:
            negated = True
        elif word in _BAD or word in _GOOD:
            verdicts.append((word in _BAD) != negated)
            negated = False
        elif word in _NEUTRAL:
            verdicts.append(False)
            negated = False
    return any(verdicts) if verdicts else None
