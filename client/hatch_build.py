"""Adds `fedab_common`, which lies outside this folder in a checkout, and inside it in an sdist."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class AddCommon(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        common = Path(self.root, "fedab_common")
        if not common.exists():
            common = Path(self.root).parent / "common" / "fedab_common"
        build_data["force_include"][str(common)] = "fedab_common"
