"""Signs in whoever sends the secret ROBOT_TOKEN in the header X-Robot-Token."""

import json
from pathlib import Path
from typing import Any

import wit_world
from wit_world.imports import secrets, types

# Files can be read while the policy is built, but not when it runs.
SCHEMA = Path(__file__).with_name("settings.schema.json").read_text()
# Each call gets a new WitWorld, so what must last is kept here.
SETTINGS: dict[str, Any] = {}


class WitWorld(wit_world.WitWorld):
    def settings_schema(self) -> str:
        return SCHEMA

    def configure(self, settings: str) -> None:
        SETTINGS.update(json.loads(settings))

    def authenticate(self, request: types.AuthnRequest) -> types.AuthnVerdict:
        token = next((header.value for header in request.headers if header.name == "x-robot-token"), None)
        if token is None:
            return types.AuthnVerdict_NotMine()
        if not secrets.equals("ROBOT_TOKEN", token.encode()):
            return types.AuthnVerdict_Refused(types.Refusal("the robot token is wrong", None))
        return types.AuthnVerdict_Authenticated(types.Identity(SETTINGS.get("user", "robot"), ["robots"], []))
