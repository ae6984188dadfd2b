"""This module rewords the library's messages for the page.

They name Python's arguments, but the page names its fields, and advises only what those can do.
"""

from __future__ import annotations

import re

_REWORDED = {
    r"; raise time_limit\b": "; raise “Time limit (s)”",
    r"restarts, capacity or partners\b": "“Restarts”",
    r"; raise (it|selections), or use method=": "; use method=",
    r"\buse method='auto'": "set “Method” to auto",
    r"; raise memory_limit\b": "",
    r"\b(its|HSA's)( capacity or)? memory_limit allows": r"\1 memory allows",
    r"\. Solving and optimising with the method auto do\..*": "",
}


def in_page_terms(message: str) -> str:
    for pattern, replacement in _REWORDED.items():
        message = re.sub(pattern, replacement, message)
    return message
