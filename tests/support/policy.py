"""Sending a small job down the path of a large one."""

import dataclasses

from tnexci import policy


def replace_policy(monkeypatch, **numbers):
    monkeypatch.setattr(policy, "STANDARD", dataclasses.replace(policy.STANDARD, **numbers))
