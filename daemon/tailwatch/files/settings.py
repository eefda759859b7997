"""Reading settings from a TOML file and the environment, and explaining what is wrong with them."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails
from pydantic_settings import SettingsError

from tailwatch.core.suggest import did_you_mean
from tailwatch.files.calendar import load_calendar
from tailwatch.files.text import read_text
from tailwatch.settings import ENV_PREFIX, Settings
from tailwatch_engine.core.errors import InputError, error_context

_MOST_INTEGER_BITS = 64  # TOML promises no more


class _Sealed(Settings):
    @classmethod
    def settings_customise_sources(cls, *_: Any, **sources: Any) -> tuple[Any, ...]:
        return (sources["init_settings"],)


def load_settings(path: Path | None, shard: str | None = None) -> Settings:
    values, source = _read_toml(path) if path else {}, str(path or "settings")
    folder = path.parent if path else Path()
    _check_environment()
    for name, account in _tables(values, "accounts"):
        if account.keys() & {"api_key", "api_secret"}:
            raise InputError(
                f"{source}: accounts.{name}: keep keys in the environment or in secrets_file"
            )
    for _, portfolio in _tables(values, "portfolios"):
        if isinstance(portfolio.get("file"), str):
            portfolio["file"] = folder / portfolio["file"]
    secrets = os.environ.get(f"{ENV_PREFIX}SECRETS_FILE") or values.get("secrets_file")
    if isinstance(secrets, str):
        values = _merged(values, _read_toml(folder / secrets))
    return validate_settings(values | ({"shard": shard} if shard else {}), source, folder=folder)


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        values = tomllib.loads(text)
        faults = [f"{path}: {fault}" for fault in _unusable(values, "")]
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}{_odd_character(text, error)}"
        ) from None
    except ValueError:  # Python refuses to read an integer of thousands of digits
        raise InputError(f"{path}: is not valid TOML: an integer has too many digits") from None
    if faults:
        raise InputError("\n".join(faults))
    return values


def _odd_character(text: str, error: Exception) -> str:
    """Text pasted from a page may hold a space or a quote that only looks like TOML's."""
    place = re.search(r"line (\d+), column (\d+)", str(error))
    character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    name = "" if character.isascii() else unicodedata.name(character, "")
    return name and f"; the character there is a {name.lower()}"


def _unusable(value: object, where: str) -> Iterator[str]:
    """Values that no setting takes, and that could not even be opened or shown in a message."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _unusable(item, f"{where}.{key}" if where else key)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _unusable(item, f"{where}[{index}]")
    elif isinstance(value, str) and "\0" in value:
        yield f"{where}: holds a NUL character"
    elif isinstance(value, int) and value.bit_length() > _MOST_INTEGER_BITS:
        yield f"{where}: the integer has too many digits"


def _tables(values: dict[str, Any], name: str) -> list[tuple[str, dict[str, Any]]]:
    """Anything of the wrong shape is passed over here, for validation to explain."""
    section = values.get(name)
    items = section.items() if isinstance(section, dict) else ()
    return [(key, table) for key, table in items if isinstance(table, dict)]


def _merged(base: Any, over: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    return base | {key: _merged(base.get(key), value) for key, value in over.items()}


def reload_settings(path: Path | None, shard: str | None = None) -> Settings:
    """An empty file is valid at the start. Later it is far more likely to be half written."""
    if path and not _read_toml(path):
        raise InputError(f"{path}: is empty")
    return load_settings(path, shard)


def validate_settings(
    values: dict[str, Any], source: str, *, environment: bool = True, folder: Path = Path()
) -> Settings:
    """Without `environment`, no variable can redirect the settings: the demo relies on that."""
    # Keys that start with "_" would be taken for options of pydantic's own.
    faults = [f"{key}: is not a setting" for key in values if key.startswith("_")]
    try:
        if not faults:
            settings = Settings(**values) if environment else _Sealed(**values)
            with error_context(f"{source}: risk.calendar"):
                calendar = load_calendar(settings.risk.calendar, folder=folder)
            return settings.with_calendar(calendar)
    except SettingsError as error:
        faults = [f"{error}; in the environment, write lists and tables as JSON"]
    except ValidationError as error:
        faults = [_explain(detail) for detail in error.errors()]
    raise InputError("\n".join(f"{source}: {fault}" for fault in faults))


def section_within(annotation: object) -> type[BaseModel] | None:
    """The section that a field holds, alone or in a list or a table."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_within, get_args(annotation))), None)


def _check_environment() -> None:
    """Refuse what looks like a mistyped setting. Kubernetes sets TAILWATCH_PORT and the like."""
    known = [ENV_PREFIX + "__".join(path).upper() for path in _paths(Settings)]
    for variable in os.environ:
        if not variable.upper().startswith(ENV_PREFIX):
            continue
        name = variable.lower().removeprefix(ENV_PREFIX.lower())
        if name.partition("__")[0] in Settings.model_fields:
            continue
        if "__" in name or did_you_mean(variable, known, cutoff=0.9):
            raise InputError(f"{variable} is not a setting{did_you_mean(variable, known)}")


def _paths(section: type[BaseModel]) -> Iterator[tuple[str, ...]]:
    for name, field in section.model_fields.items():
        yield (name,)
        if inner := section_within(field.annotation):
            yield from ((name, *path) for path in _paths(inner))


def _explain(detail: ErrorDetails) -> str:
    location = detail["loc"]
    where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    variable = ENV_PREFIX + "__".join(map(str, location)).upper()
    if variable in os.environ:
        where += f" (from {variable})"
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if detail["type"] == "extra_forbidden":
        message = "is not a setting" + _nearest_setting(location)
    elif detail["type"] == "missing":
        message = "is required"
    elif detail["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", message)
        message += f", not {detail['input']!r}{did_you_mean(str(detail['input']), choices)}"
    elif detail["type"].endswith(("_parsing", "_than", "_equal")):
        message += f"; it is {detail['input']!r}"
    return f"{where}: {message}" if where else message


def _nearest_setting(location: tuple[int | str, ...]) -> str:
    """The nearest name in the same section or, failing that, in any."""
    section: type[BaseModel] = Settings
    for part in location[:-1]:
        field = section.model_fields.get(str(part))
        section = (field and section_within(field.annotation)) or section
    word = str(location[-1])
    elsewhere = [".".join(path) for path in _paths(Settings) if path[-1] == word]
    if nearest := did_you_mean(word, section.model_fields):
        return nearest
    if elsewhere:
        return f"; did you mean {elsewhere[0]}?"
    return f"; the settings here are {', '.join(section.model_fields)}"
