"""Rewording messages, which name the command line's keys, to name Python's arguments instead."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from fedlangevin.errors import FedLangevinError

_IN_PYTHON = {
    r"\brun\.(iterations|burn_in|thinning)\b": r"\1",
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


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Reword the errors and log records of this block, so that they name Python's arguments."""

    def reword(record: logging.LogRecord) -> bool:
        record.msg, record.args = in_python(record.getMessage()), ()
        return True

    names = [name for name in logging.root.manager.loggerDict if name.startswith("fedlangevin.")]
    loggers = list(map(logging.getLogger, names))
    for logger in loggers:
        logger.addFilter(reword)
    try:
        yield
    except FedLangevinError as error:
        error.args = (in_python(str(error)),)
        raise
    finally:
        for logger in loggers:
            logger.removeFilter(reword)
