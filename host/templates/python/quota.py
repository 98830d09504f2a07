"""Limits how many jobs each user starts in an hour."""

import json
from pathlib import Path
from typing import Any

import wit_world
from wit_world.imports import state, types

# Files can be read while the policy is built, but not when it runs.
SCHEMA = Path(__file__).with_name("settings.schema.json").read_text()
# Each call gets a new WitWorld, so what must last is kept here.
SETTINGS: dict[str, Any] = {}


class WitWorld(wit_world.WitWorld):
    def settings_schema(self) -> str:
        return SCHEMA

    def configure(self, settings: str) -> None:
        SETTINGS.update(json.loads(settings))

    def grant_quota(self, request: types.QuotaRequest) -> types.QuotaVerdict:
        limit = SETTINGS.get("jobs_per_hour", 20)
        if request.context.kind == types.RequestKind.NEW_JOB:
            # The host gives this back if the request ends without a grant.
            outcome = state.take_from_window(request.identity.user, limit, 3600)
            if isinstance(outcome, state.Outcome_Full):
                message = f"the quota of {limit} jobs an hour is used up"
                return types.QuotaVerdict_Refused(types.Refusal(message, outcome.value))
        most = request.maximum
        cpu = min(request.cpu_millicores or 1000, most.cpu_millicores)
        memory = min(request.memory_mb or 1024, most.memory_mb)
        allowance = request.so_far or types.Allowance(cpu, memory, most.run_secs, most.life_secs)
        return types.QuotaVerdict_Granted(allowance)
