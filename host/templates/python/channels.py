"""Keeps terminals for one group."""

import json
from pathlib import Path
from typing import Any

import wit_world
from wit_world.imports import types

# Files can be read while the policy is built, but not when it runs.
SCHEMA = Path(__file__).with_name("settings.schema.json").read_text()
# Each call gets a new WitWorld, so what must last is kept here.
SETTINGS: dict[str, Any] = {}


class WitWorld(wit_world.WitWorld):
    def settings_schema(self) -> str:
        return SCHEMA

    def configure(self, settings: str) -> None:
        SETTINGS.update(json.loads(settings))

    def grant_channels(self, request: types.ChannelsRequest) -> types.ChannelsVerdict:
        group = SETTINGS.get("terminal_group", "admins")
        if "pty" in request.requested and group not in request.identity.groups:
            refusal = types.Refusal(f"terminals are for the group {group}", None)
            return types.ChannelsVerdict_Refused(refusal)
        # After another link its limits stand. As the first link, this one sets them.
        requested = [types.Channel(name, 50_000, 1000) for name in request.requested]
        return types.ChannelsVerdict_Granted(request.so_far or requested)
