"""Handing a command line to Hydra, and each job that it composes to a recipe."""

import atexit
import os
import re
import sys
import traceback
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import hydra
import torch
import torch.distributed as distributed
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sgmm.base.errors import InputError
from sgmm.base.ledger import OWN_FOLDER
from sgmm.base.notes import printed_notes
from sgmm.base.trust import trusting
from sgmm.compute.devices import choose_device, prepare
from sgmm.compute.parallel import from_first_rank, rank, share_cores
from sgmm.compute.precision import full_precision
from sgmm.corpus.settings import default_cache_dir
from sgmm.models.derived import steady
from sgmm.recipes.config import CONFIGS, no_such_key, register, settings_of
from sgmm.recipes.folders import free_folder, make_way_for_sweep, named_folder, origin_of
from sgmm.recipes.run import Run
from sgmm.recipes.stages.models import OverBudget
from sgmm.recipes.steps import Steps, next_commands
from sgmm.recipes.stored import evaluate_stored, integrate_stored, quantize_stored
from sgmm.recipes.train import train
from sgmm.recognition.folder import check_replaceable
from sgmm.reporting.report import write_report

RECIPES: dict[str, Callable[[Run, Any], None]] = {
    "train": train,
    "evaluate": evaluate_stored,
    "quantize": quantize_stored,
    "integrate": integrate_stored,
}

_PATH_KEY = re.compile(
    r"\+*(data\.(root|train|dev|test|lexicon|lm|text|transcripts)|recognizer|teacher|init|cache_dir"
    r"|hydra\.\w+\.dir)="
)


class Sweeps(Callback):
    """What Hydra calls before a sweep writes anything."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        try:
            if not int(os.environ.get("RANK", 0)):
                make_way_for_sweep(Path(config.hydra.sweep.dir), [*config.hydra.overrides.task])
        except InputError as error:  # which Hydra would turn into a warning
            raise SystemExit(error) from error


class JobFailed(Exception):
    """It names the file in which every job of its sweep that fails leaves a line."""


def launch(command: str, arguments: list[str]) -> None:
    """Run one of the `RECIPES` under Hydra, once or as a sweep."""
    register()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, not Hydra's printer
    is_sweep, overwrite = not {"-m", "--multirun"}.isdisjoint(arguments), "--overwrite" in arguments
    shown = (each for each in arguments if re.match(r"(--cfg|--info|-c|-i)(=|$)", each))
    if is_sweep and (flag := next(shown, None)):
        raise InputError(f"{flag} does not go with -m: leave out -m, and give each key one value")
    given = sys.argv
    sys.argv = [f"sgmm {command}", *(_quoted(x, is_sweep) for x in arguments if x != "--overwrite")]
    failures: list[Exception] = []
    fixed, token = _fixed_keys(sys.argv[1:]), uuid.uuid4().hex[:8]

    def task(config: DictConfig) -> float | None:
        """Hydra would add a line to name a job that fails, and would tell of only the first."""
        try:
            with printed_notes():
                return run_job(config, fixed, overwrite)
        except Exception as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise JobFailed(_list_failure(error, command, fixed, token)) from error
            failures.append(error)
            return None

    try:
        hydra.main(str(CONFIGS), command, version_base="1.3")(task)()
        if failures:
            raise failures[0]
    except JobFailed as failed:
        *lines, last = (listing := failed.args[0]).read_text("utf-8").splitlines()
        listing.unlink()
        print(*(f"sgmm: {line}\n" for line in lines), sep="", end="", file=sys.stderr)
        raise InputError(last) from failed
    except SystemExit as stop:
        raise (stop.code if isinstance(stop.code, InputError) else stop) from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explained(error, command)) from error
    finally:
        sys.argv = given


def _list_failure(error: Exception, command: str, fixed: Collection[str], token: str) -> Path:
    """A job may run in another process, or on another machine."""
    if isinstance(error, HydraException | OmegaConfBaseException):
        error = InputError(_explained(error, command))
    elif not isinstance(error, InputError):
        traceback.print_exception(error)
        error = InputError(f"{type(error).__name__}: {error}")
    keys = " ".join(f"{key}={value}" for key, value in _swept(fixed).items())
    listing = Path(HydraConfig.get().sweep.dir, OWN_FOLDER, f"failed-{token}").absolute()
    listing.parent.mkdir(exist_ok=True)
    with listing.open("a", encoding="utf-8", errors="backslashreplace") as file:
        print(InputError(f"the job {keys} failed: {error}"), file=file)
    return listing


def _swept(fixed: Collection[str]) -> dict[str, Any]:
    """What sets this job apart in its sweep."""
    job = HydraConfig.get()
    given = list(job.overrides.task) if job.mode == RunMode.MULTIRUN else []
    overrides = OverridesParser.create().parse_overrides(given)
    return {each.key_or_group: each.value() for each in overrides if each.key_or_group not in fixed}


def run_job(config: DictConfig, fixed: Collection[str], overwrite: bool) -> float | None:
    """The WER on dev, for a sweeper to search by. That on test must choose nothing."""
    job, settings = HydraConfig.get(), None if config.get("variants") else settings_of(config)
    command, wanted = str(job.job.config_name), Path(job.runtime.output_dir)
    _join_ranks(choose_device(config.device))
    is_sweep, wer = job.mode == RunMode.MULTIRUN, None
    is_search = is_sweep and "direction" in job.sweeper
    with _claimed(wanted, config, [*job.overrides.task], overwrite) as folder:
        try:
            if settings:
                wer = run_recipe(command, config, settings, folder, _swept(fixed)).get(
                    "results/dev_wer"
                )
            else:
                _run_variants(command, config, folder)
        except OverBudget as error:
            if not is_search:
                raise
            print(f"note: not trained: {error}", file=sys.stderr)
            return 100 * error.ratio  # worse than any model, and the worse the further over
    if is_search and wer is None and rank() == 0:
        raise InputError("a search needs the WER of one run on dev: give data.dev, and no variants")
    if rank() == 0:
        place = Path(job.sweep.dir) if is_sweep else folder
        is_own = bool(_own_classes(config) or config.trust)
        print(next_commands(place, is_sweep, is_own), file=sys.stderr)
    return wer


@contextmanager
def _claimed(wanted: Path, config: DictConfig, keys: list[str], overwrite: bool) -> Iterator[Path]:
    """The run's folder, with Hydra's records in it. The first rank keeps it."""
    job = HydraConfig.get()
    origin, is_sweep = origin_of(str(job.job.config_name), keys), job.mode == RunMode.MULTIRUN
    is_job = is_sweep and wanted.resolve() == Path(job.sweep.dir, str(job.job.num)).resolve()
    # Runs that start in the same second have the same default.
    is_dated = re.search(r"outputs/\d{4}(-\d\d){2}/\d\d(-\d\d){2}$", wanted.as_posix()) and not any(
        each.startswith("hydra.run.dir") for each in job.overrides.hydra
    )
    claim: AbstractContextManager[Any] = nullcontext()
    if rank() == 0 and (is_job or is_dated):
        claim = free_folder(wanted, origin, is_job)
    elif rank() == 0:
        if origin.command != "evaluate":
            check_replaceable(wanted / "recognizer")
        claim = named_folder(wanted, origin, overwrite)
    with claim as ledger:
        if ledger:
            records = {"overrides": keys, "config": config, "hydra": {"hydra": job}}
            for name, record in records.items():
                ledger.write(f".hydra/{name}.yaml", OmegaConf.to_yaml(record))
        yield from_first_rank(ledger.folder if ledger else wanted)


def _run_variants(command: str, config: DictConfig, folder: Path) -> None:
    for place, overrides in enumerate(config.variants):
        keys = [*HydraConfig.get().overrides.task, *_split(overrides)]
        variant = hydra.compose(command, keys)
        name = re.sub(r"[^\w.]+", "-", variant.label or "").strip("-")
        with _claimed(folder / f"{place:02}-{name}".rstrip("-"), variant, keys, False) as own:
            run_recipe(command, variant, settings_of(variant), own, {})
    if rank() == 0:
        print(write_report(folder))


def run_recipe(
    command: str, composed: DictConfig, config: Any, folder: Path, swept: dict[str, Any]
) -> dict[str, float]:
    """One run, in its own folder. It gives the metrics that TensorBoard got."""
    cache_dir = Path(config.cache_dir or default_cache_dir()).expanduser()
    device = choose_device(config.device)
    prepare(device)
    if config.threads:
        torch.set_num_threads(config.threads)
    else:
        share_cores()
    run = Run(folder, cache_dir, device, config.seed, swept=swept, steps=Steps.of(config))
    # Naming a class is trusting it.
    trusted = config.trust or _own_classes(composed)
    with torch.no_grad(), steady(), full_precision(device), trusting(trusted):
        RECIPES[command](run, config)
    return run.metrics


def _own_classes(config: DictConfig) -> list[str]:
    """The user's classes that the keys name."""
    names = (OmegaConf.select(config, f"{group}._target_") for group in ("model", "features"))
    return [name for name in names if name]


def _fixed_keys(arguments: list[str]) -> set[str]:
    """Those that the command line gives one value. A job's other overrides are its sweep's."""
    parser, keys = OverridesParser.create(), set()
    for argument in arguments:
        with suppress(HydraException):  # It is a flag, or Hydra will say what is wrong with it.
            override = parser.parse_overrides([argument])[0]
            keys |= set() if override.is_sweep_override() else {override.key_or_group}
    return keys


def _join_ranks(device: torch.device) -> None:
    """Join the other ranks, where torchrun started several."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not distributed.is_initialized():
        if device.type == "cuda":
            torch.cuda.set_device(device)
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        # The others wait while the first rank makes features and graphs.
        distributed.init_process_group(backend, timeout=timedelta(days=1))
        atexit.register(distributed.destroy_process_group)


def _split(overrides: str) -> list[str]:
    """At the spaces outside single quotes, which stay for Hydra to read."""
    return re.findall(r"(?:'[^']*'|\S)+", overrides)


def _quoted(argument: str, is_sweep: bool) -> str:
    """Hydra's grammar refuses accents and brackets in a bare value, and paths have them."""

    def quote(item: str) -> str:
        is_special = item.startswith(("'", '"')) or item == "null"
        return item if is_special else "'{}'".format(item.replace("'", "\\'"))

    key, _, value = argument.partition("=")
    is_path, is_choice = bool(_PATH_KEY.match(argument)), is_sweep and "," in value
    is_plain = value.isascii() and (is_choice or not is_path)
    if is_plain or "${" in value or value.startswith(("'", '"')):
        return argument
    if not is_path and value.startswith("[") and value.endswith("]"):
        items = re.findall(r"""\s*('[^']*'|"[^"]*"|[^,]+)""", value[1:-1])
        return f"{key}=[{','.join(map(quote, items))}]"
    return f"{key}={','.join(map(quote, value.split(',') if is_choice else [value]))}"


def _explained(error: BaseException, command: str) -> str:
    """Hydra's several lines as one, with the key that was probably meant."""
    first = str(error).splitlines()[0]
    if isinstance(error, MissingConfigException) and error.options:
        choices = ", ".join(name for name in error.options if not name.endswith("_schema"))
        return f"there is no {error.missing_cfg_file}; choose from {choices}"
    if found := re.match(r"Could not override '([^']+)'", first):
        return no_such_key(command, found[1])
    if found := re.search(r"missing mandatory value: (\S+)", str(error), re.IGNORECASE):
        return f"sgmm {command} needs {getattr(error, 'full_key', None) or found[1]}=..."
    cause = str(error.__cause__ or "").splitlines()[:1]
    return ": ".join([first, *cause])
