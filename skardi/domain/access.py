"""Tokens, and what their scopes allow."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple

from skardi.domain.errors import ErrorType, SkardiError, did_you_mean
from skardi.domain.events import Event, TokenCreated, TokenRevoked

PREFIX = "token:"


class Scope(StrEnum):
    READ = auto()
    WRITE = auto()
    APPROVE = auto()
    AUDIT = auto()
    ADMIN = auto()


Need = tuple[Scope, ...]
"""Any one of these will do, and so will `admin`."""

ANY: Need = tuple(Scope)
SEE: Need = (Scope.READ, Scope.WRITE, Scope.APPROVE)
"""Whoever may start or approve a run must be able to follow it."""
READ, WRITE, APPROVE, AUDIT, ADMIN = ((scope,) for scope in Scope)


def parse_scope(text: str) -> tuple[Scope, frozenset[str] | None]:
    """Of `write`, or `write:one,other`. None stands for every name."""
    word, colon, rest = text.partition(":")
    names = frozenset(name.strip() for name in rest.split(","))
    if word not in tuple(Scope):
        hint = did_you_mean(word, Scope) or f"; they are {', '.join(Scope)}"
        raise SkardiError(ErrorType.INVALID_REQUEST, f"'{word}' is no scope{hint}")
    if colon and not all(name and name.isprintable() for name in names):
        message = f"after '{word}:' come names of pipelines, jobs or crews, with commas between"
        raise SkardiError(ErrorType.INVALID_REQUEST, message)
    return Scope(word), names if colon else None


def unknown_names(scopes: Sequence[str], declared: Collection[str]) -> Iterator[str]:
    """Yield a warning for each name in these scopes that is not declared."""
    for scope, names in map(parse_scope, scopes):
        for name in sorted((names or frozenset()) - set(declared)):
            hint = did_you_mean(name, declared)
            yield f"the scope '{scope}:{name}' names no pipeline, job or crew{hint}"


@dataclass(frozen=True, slots=True)
class Access:
    actor: str | None = None
    """The token's name, if there is one."""
    scopes: Sequence[str] = (Scope.ADMIN,)

    def names(self, need: Need) -> frozenset[str] | None:
        """Those for which it meets the need. None for all."""
        found: frozenset[str] = frozenset()
        for scope, names in map(parse_scope, self.scopes):
            if scope in need or scope is Scope.ADMIN:
                if names is None:
                    return None
                found |= names
        return found

    def allows(self, need: Need, name: str) -> bool:
        return (names := self.names(need)) is None or name in names

    def require(self, need: Need, names: Collection[str]) -> None:
        """For one of the names that a thing goes by. With none, for all things."""
        if (allowed := self.names(need)) is not None and allowed.isdisjoint(names):
            raise self.refusal(need)

    def refusal(self, need: Need) -> SkardiError:
        """It does not name what it hides."""
        wanted = " or ".join(f"'{scope}'" for scope in need)
        held = " ".join(self.scopes)
        message = f"the token '{self.actor}' needs the scope {wanted} for this, and has {held}"
        return SkardiError(ErrorType.FORBIDDEN, message, {"scopes": list(need)})


class Token(NamedTuple):
    """A name can have another once it is revoked, and stays the same actor."""

    id: str
    version: int = 0
    name: str = ""
    sha256: str = ""
    scopes: Sequence[str] = ()
    created_at: str | None = None
    revoked_at: str | None = None

    @property
    def is_settled(self) -> bool:
        return False

    @property
    def is_live(self) -> bool:
        return self.created_at is not None and self.revoked_at is None

    def after(self, event: Event) -> "Token":
        match event.fact():
            case TokenCreated(name, sha256, scopes) if not self.is_live:
                return Token(self.id, event.version, name, sha256, scopes, event.timestamp)
            case TokenRevoked() if self.is_live:
                return self._replace(version=event.version, revoked_at=event.timestamp)
        raise event.misplaced(f"the token '{self.name}'")
