"""Placeholders are found wherever DataFusion would read SQL, and nowhere else.

The independent reader is DataFusion itself. It gets each statement with the values written in by
the generator, which knows where it put the placeholders.
"""

import random
from collections import Counter

import pytest
from datafusion import SessionContext

from skardi.domain.errors import SkardiError

VALUES = {"a": 11, "b_2": 22, "größe": 33}
SCRAPS = [
    *("{a}", "{b_2}", "{c}", "${a}", "${watermark}", "{", "}", "{ a }", "$1", "?", ":a", ";"),
    *("'", '"', "`", "\\", "$$", "$t$", "$", "--", "/*", "*/", "/", "*", "#", "!", "+"),
    *("\n", "\r", "\t", " ", "é", "🦀", "x", "1", "FOR UPDATE", "<->", "{#", "#}", "{{", "{%"),
]


class Generator:
    def __init__(self, seed):
        self.chance = random.Random(seed)

    def scraps(self):
        return "".join(self.chance.choices(SCRAPS, k=self.chance.randrange(5)))

    def gap(self):
        """Return white space or a comment."""
        inner = self.scraps()
        line, block = inner.replace("\n", " "), inner.replace("*", "")
        forms = [" ", "\n", f" --{line}\n", f" /* {block} */ ", f" /* /* {block} */ {{c}} */ "]
        forms += ["/**/", f"/*/* {block} */ {{c}} */", f"/*+{block} /**/ {{c}} **/", "\r\n"]
        return self.chance.choice(forms)

    def string(self):
        inner = self.chance.choice([f"s{self.scraps()}", f"{self.scraps()}s", ""])
        escaped = inner.replace("\\", "\\\\").replace("'", self.chance.choice(["\\'", "''"]))
        doubled = inner.replace("'", "''")
        forms = [f"'{doubled}'", f"E'{escaped}'"]
        forms += [f"{quote}{inner}{quote}" for quote in ("$$", "$t$") if quote not in f"{inner}$"]
        return self.chance.choice(forms)

    def name(self, number):
        quote = self.chance.choice('"`')
        return f"{quote}{number}{self.scraps().replace(quote, quote * 2)}n{quote}"

    def statement(self):
        """Return it as pieces of text, in which a placeholder is a tuple of its name."""
        pieces = [self.gap(), "SELECT"]
        for number in range(self.chance.randint(1, 4)):
            value = (self.chance.choice(list(VALUES)),)
            forms = [[value], [self.string()], ["1-", value], ["(", value, self.gap(), ")*2"]]
            pieces += ["," if number else "", self.gap(), *self.chance.choice(forms)]
            pieces += [self.gap(), "AS", self.gap(), self.name(number)]
        return [*pieces, self.chance.choice(["", ";"]), self.gap()]


def written(pieces, placeholder):
    return "".join(each if isinstance(each, str) else placeholder(*each) for each in pieces)


def test_a_well_formed_template_gives_what_datafusion_gives_for_its_values(project, rounds):
    for seed in range(rounds(600)):
        pieces = Generator(seed).statement()
        sql = written(pieces, "{{{}}}".format)
        expected = SessionContext().sql(written(pieces, lambda n: str(VALUES[n]))).to_pylist()

        assert project.table(sql, **VALUES).to_pylist() == expected, sql


def test_a_damaged_template_gives_rows_or_a_tagged_error(project, rounds):
    outcomes = Counter()
    for seed in range(rounds(600)):
        generator = Generator(seed)
        sql = written(generator.statement(), "{{{}}}".format)
        start = generator.chance.randrange(len(sql))
        sql = sql[:start] + generator.scraps() + sql[start + generator.chance.randrange(4) :]
        try:
            project.table(sql, **VALUES, c=44)
            outcomes["rows"] += 1
        except SkardiError as error:
            outcomes[error.error_type] += 1
        except Exception as error:
            pytest.fail(f"{sql!r} raised {error!r}")

    assert {"rows", "sql_plan_failure"} <= set(outcomes)
    assert "internal_error" not in outcomes
