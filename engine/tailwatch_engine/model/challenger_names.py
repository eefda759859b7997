"""The models that may challenge the default, by name. `research` has the models themselves."""

from tailwatch_engine.core.errors import InputError

CHALLENGER_MODELS = (
    *("default", "default-even", "score-t"),
    *("gpcc-gaussian", "gpcc-t", "gpcc-sjc", "gpcc-t-vol"),
    *("hmm", "tvc", "dsjc"),
    *("gz-gaussian", "gz-t", "gz-gumbel"),
    *("const-gaussian", "const-t", "const-sjc"),
)
MOST_CHALLENGERS = 32  # that are scored live


def check_model(name: str) -> str:
    if name not in CHALLENGER_MODELS:
        raise InputError(f"{name!r} is not a model: use {', '.join(CHALLENGER_MODELS)}")
    return name
