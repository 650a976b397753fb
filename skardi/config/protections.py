"""Unknown keys that read as a protection. They are errors, where other unknown keys only warn.

Whoever writes `approval: required` believes that writes wait for a person. If that key is
misspelt, misplaced or not supported, a warning in a log would leave them believing it.
"""

import re
from collections.abc import Collection
from difflib import get_close_matches

_ACCESS = r"approv|allow(?!_http$)|deny|hid(e|den)|mask|read_?only|access|auth$|polic|scope|secret$"

OF_A_QUERY = re.compile(
    _ACCESS + r"|expect|max_|min_|limit|timeout|dry_?run|isolation|transaction|"
    r"^(native|steps|writes|incremental|merge_keys|enum|maximum|minimum|pattern)$"
)
"""In the `spec` of a pipeline, a job or a crew."""

OF_A_PARAMETER = re.compile(
    _ACCESS + r"|^(exclusive_?)?(max|min)|length|pattern|regex|null|range|multiple|choices|"
    r"one_?of|sensitive|^(enum|values|const|schema|items|[gl][te]e?)$"
)

OF_A_SOURCE = re.compile(
    _ACCESS + r"|ssl|tls|cert|verify|encrypt|exclude|write_mode|^(where|filter|settings)$"
)
"""In a context's `spec`, in a source, and in its `options`."""

OF_A_FILE = re.compile(r"^(approval|execution|expect|incremental|parameters)$")
"""At the top of a file and in its `metadata`, where a slip of indentation puts them."""


LIFTED = {("nullable", "true"), ("approval", "none")}
"""With these values, a key asks for no protection."""


def reads_as(protections: re.Pattern[str], key: str, known: Collection[str]) -> bool:
    """Whether an unknown key is such a protection, or a slip for a known key that is one."""
    key = key.lower().replace("-", "_")
    return any(map(protections.search, [key, *get_close_matches(key, known, n=1, cutoff=0.8)]))


def refusal(key: str) -> str:
    return f"`{key}` reads as a protection, and would be ignored here"
