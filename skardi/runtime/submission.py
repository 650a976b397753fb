"""Recording that a run exists, once for each idempotency key."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from skardi.domain.actors import Authenticated
from skardi.domain.callers import Caller
from skardi.domain.errors import ErrorType, SkardiError
from skardi.domain.events import KeyClaimed, Submitted
from skardi.domain.run import Run
from skardi.ledger.chain import digest
from skardi.ledger.ledger import Addition, Ledger, LostRace


@dataclass(frozen=True, slots=True)
class Claim:
    """An idempotency key, and a digest of the request that it stands for."""

    stream: str
    fingerprint: str

    @classmethod
    def of(cls, caller: Caller, name: str, given: Mapping[str, Any]) -> "Claim | None":
        if not caller.idempotency_key:
            return None
        request = {"name": name, "parameters": {key: repr(value) for key, value in given.items()}}
        # Each token has keys of its own, so that none can find or block another's runs.
        holder = {"actor": caller.actor} if isinstance(caller.actor, Authenticated) else {}
        return cls(f"key:{digest({'key': caller.idempotency_key, **holder})}", digest(request))


def earlier_id(ledger: Ledger, claim: Claim | None) -> str | None:
    for event in ledger.history(claim.stream) if claim else ():
        first = event.fact()
        assert claim is not None and isinstance(first, KeyClaimed)
        if first.fingerprint != claim.fingerprint:
            raise SkardiError(
                ErrorType.IDEMPOTENCY_CONFLICT,
                f"this idempotency key belongs to run {first.run_id}, which has another name or "
                "other parameters; use a new key",
                {"run_id": first.run_id},
            )
        return first.run_id
    return None


def earlier_run(ledger: Ledger, claim: Claim | None) -> Run | None:
    return ledger.run(run_id) if (run_id := earlier_id(ledger, claim)) else None


class MayExist(SkardiError):
    """The ledger failed, perhaps only in its reply."""


def new_id() -> str:
    return uuid.uuid4().hex


def claiming(claim: Claim | None, run_id: str) -> list[Addition]:
    """Return what to append with a run, so that its idempotency key stands for it."""
    return [Addition(claim.stream, 0, [KeyClaimed(run_id, claim.fingerprint)])] if claim else []


def append(
    ledger: Ledger,
    run_id: str,
    additions: Sequence[Addition],
    actor: str | None,
    claim: Claim | None,
) -> Any:
    """The first addition's state, or None if another request has claimed the key meanwhile."""
    try:
        return ledger.append([*additions, *claiming(claim, run_id)], actor)[0]
    except LostRace:
        return None
    except SkardiError as error:
        message = f"{error}; before you ask again with no idempotency key, see if {run_id} exists"
        raise MayExist(error.error_type, message, {"run_id": run_id}) from error


def record(
    ledger: Ledger, submitted: Submitted, actor: str | None, claim: Claim | None
) -> tuple[Run, bool]:
    """The run, and whether this call made it."""
    run_id = new_id()
    made = append(ledger, run_id, [Addition(run_id, 0, [submitted])], actor, claim)
    run = made or earlier_run(ledger, claim)
    assert run is not None
    return run, made is not None
