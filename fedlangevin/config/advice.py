"""Rewording messages, which name the command line's keys, to name Python's arguments instead."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fedlangevin.errors import FedLangevinError

_IN_PYTHON = {
    r"\brun\.(iterations|burn_in|thinning|rounds|bytes|availability)\b": r"\1",
    r"\b(?:model\.(engine|precision)|(device))=([a-z][\w:]*)": r'\1\2="\3"',
    r"\bprior\.variance=(auto|fan_in)": r'prior_variance="\1"',
    r"\bprior\.variance\b(?!\[)": "prior_variance",
    r"\bprior\.coefficients\b": "priors",
    r"\bevaluation\.ensemble\b": "ensemble",
    r"\bwarm_start=none\b": "warm_start=None",
    r"\b(sampler|warm_start)\.(\w+)=(auto|paper)\b": r'\1.\2="\3"',
    r"\bdata\.(missing|columns|decimal|encoding)\b": r"\1",
    r"\bdata\.client_column\b": "site",
}


def in_python(text: str) -> str:
    for key, argument in _IN_PYTHON.items():
        text = re.sub(key, argument, text)
    return text


_is_in_python = ContextVar("is_in_python", default=False)
_make_record = logging.getLogRecordFactory()


def _make_reworded_record(*arguments: object, **named: object) -> logging.LogRecord:
    record = _make_record(*arguments, **named)
    if _is_in_python.get() and str(record.name).startswith("fedlangevin."):
        record.msg, record.args = in_python(record.getMessage()), ()
    return record


# Unlike a filter on each logger, this also reaches the modules that are imported later.
logging.setLogRecordFactory(_make_reworded_record)


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Reword the errors and log records of this block, so that they name Python's arguments."""
    before = _is_in_python.set(True)
    try:
        yield
    except FedLangevinError as error:
        error.args = (in_python(str(error)),)
        raise
    finally:
        _is_in_python.reset(before)
