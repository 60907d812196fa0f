"""A score test's settings."""

from dataclasses import dataclass

from xmed._run.settings import AdjustedSettings


@dataclass(frozen=True)
class ScoreSettings(AdjustedSettings):
    """The score test has no options beyond those that choose its readings and covariates."""
