"""gaussadv estimate"""

import json
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_gaussadv.common.checks import require_choice, require_probability
from torch_gaussadv.common.devices import read_device
from torch_gaussadv.common.files import require_ending
from torch_gaussadv.optimizers.width import most_wide_rows
from torch_gaussadv.tables import ReadOptions, Table, read_table
from torch_gaussadv.tables.samples import Roles, data_columns, find_groups
from torch_gaussadv.tables.spreadsheets import MAX_WRITTEN_NUMBERS, frame_lines
from torch_gaussadv.tables.table import match_name
from torch_gaussadv.training.fitting.model import Model

from ..call import estimate_groups
from ..estimate_file import holds_estimate
from ..result import GroupEstimates, require_matrices_fit
from ..summary import text_summary
from .output import STANDARD_OUTPUT, emit_csv, require_outputs, require_writable
from .status import status
from .values import read_options, read_pairs, read_scales, read_where, split_names

_TABLES = ("csv", "covariance_csv", "correlation_csv", "marginal_csv", "contrasts_csv")
_IMAGES = ("plot", "contrasts_plot")
_KEYWORDS = ("unit", "subject", "weights", "robust", "epsilon", "delta", "seed", "device")


def _require_sound_flags(arguments: Namespace) -> None:
    require_probability(arguments.level, "--level")
    inputs = [arguments.samples, arguments.history, arguments.model, arguments.groups]
    if arguments.out == STANDARD_OUTPUT:
        raise ValueError("--out takes a file; --json prints the estimate")
    # An estimate may replace the one that advised it, but not a table or a model.
    replaceable = arguments.advice and holds_estimate(arguments.advice)
    require_writable(arguments.out, *inputs, None if replaceable else arguments.advice)
    outputs = [*(getattr(arguments, name) for name in _TABLES + _IMAGES), STANDARD_OUTPUT if arguments.json else None]
    require_outputs(outputs, [*inputs, arguments.advice, arguments.out])
    require_ending(arguments.out, (".json",), "the whole estimate as JSON (--csv writes its table)")
    for name in _TABLES:
        require_ending(getattr(arguments, name))
    for name in _IMAGES:
        if path := getattr(arguments, name):
            ending = f"the ending of --{name.replace('_', '-')}"
            require_choice(Path(path).suffix.lower(), (".png", ".svg", ".pdf", ".jpg"), ending)
    if arguments.history_where and not arguments.history:
        raise ValueError("--history-where only goes with --history")
    if bool(arguments.marginal_by) != bool(arguments.marginal_csv):
        raise ValueError("--marginal-by and --marginal-csv go together")
    if arguments.control and not (arguments.contrasts_csv or arguments.contrasts_plot):
        raise ValueError("--control goes with --contrasts-csv or --contrasts-plot")
    for name in (*split_names(arguments.marginal_by), *read_where(arguments.control)):
        match_name(name, split_names(arguments.by), "--by")
    read_device(arguments.device)


def _features(items: Sequence[str]) -> list[str] | dict[str, str]:
    """Names of columns, or values by name."""
    if not any("=" in item for item in items):
        return split_names(items)
    given = {}
    for item in items:
        # a=1,b=2 is two features, and a=x,y is one.
        for pair in split_names([item]) if item.count("=") > 1 else [item]:
            name, equals, value = pair.partition("=")
            if not equals:
                raise ValueError(f"--features takes names alone, or NAME=VALUE throughout, not {pair!r} among those")
            given[name] = value.strip()
    return given


def _history(arguments: Namespace, options: ReadOptions) -> Table:
    if arguments.history_where:
        return read_table(arguments.history, replace(options, where=read_where(arguments.history_where)))
    old = read_table(arguments.history, replace(options, where={}))
    # A history need not have the columns that choose among the samples.
    where = {name: values for name, values in options.where.items() if old.has(name)}
    try:
        return old.matching(where) if where else old
    except ValueError as error:
        raise ValueError(f"{error}. --history-where chooses the history's own rows") from None


def _require_room(arguments: Namespace, table: Table, model: Model | None) -> None:
    """Refuse matrices that are too large to write, before any is fitted."""
    is_listed = arguments.covariance_csv or arguments.correlation_csv
    by, columns, exclude = (split_names(getattr(arguments, key)) for key in ("by", "columns", "exclude"))
    if not (is_listed or (by and (arguments.out or arguments.json))):
        return
    if len(table.lines) * len(table.names) ** 2 <= MAX_WRITTEN_NUMBERS:
        return
    table = replace(table, notes=[])
    if model is None:
        guesses = read_pairs(arguments.predictions).values()
        others = [*_features(arguments.features), *split_names(arguments.categorical), *guesses]
        roles = Roles(by, columns, exclude, arguments.weights, arguments.unit, subject=arguments.subject)
        dim = len(data_columns(table, roles, list(filter(table.has, others))))
    else:
        dim = len(columns or [name for name in model.columns if table.has(name) and name not in exclude])
    sizes = np.bincount(find_groups(table, table.spelled(by))[1])
    # JSON takes the covariance of wide rows as a factor, whose rank only the fit shows.
    require_matrices_fit(len(sizes) if is_listed else int((sizes > most_wide_rows(dim)).sum()), dim)


def _estimate(arguments: Namespace) -> GroupEstimates:
    options = read_options(arguments)
    if not (arguments.history or arguments.model or (arguments.advice and holds_estimate(arguments.advice))):
        options = replace(options, keep_missing=not options.drop_missing)
    names: dict[str, Any] = {key: split_names(getattr(arguments, key)) for key in ("columns", "exclude", "categorical")}
    table, model = read_table(arguments.samples, options), Model.load(arguments.model) if arguments.model else None
    _require_room(arguments, table, model)
    return estimate_groups(
        table,
        split_names(arguments.by),
        features=_features(arguments.features),
        advice=model or arguments.advice,
        history=_history(arguments, options) if arguments.history else None,
        predictions=read_pairs(arguments.predictions) or None,
        groups=arguments.groups,
        scales=read_scales(arguments.scales),
        options=options,
        **names,
        **{key: getattr(arguments, key) for key in _KEYWORDS},
    )


def _with_n_last(frame: pd.DataFrame) -> pd.DataFrame:
    """Released programs may read the other columns by their positions."""
    return frame.assign(n=frame.pop("n"))


def _write(arguments: Namespace, result: GroupEstimates) -> pd.DataFrame | None:
    """The files. The table that goes to standard output, if any, is returned."""
    control, level = read_where(arguments.control) or None, arguments.level
    makers: dict[str, Callable[[], Any]] = {
        "csv": lambda: _with_n_last(result.to_frame(level)),
        "covariance_csv": result.covariances,
        "correlation_csv": lambda: result.covariances(correlation=True),
        "marginal_csv": lambda: _with_n_last(result.to_frame(level, by=split_names(arguments.marginal_by))),
        "contrasts_csv": lambda: result.contrasts(control, level),
        "plot": lambda: result.plot(level, title=f"for {' '.join(arguments.where)}" if arguments.where else ""),
        "contrasts_plot": lambda: result.plot_contrasts(control),
    }
    # All is made before any is written, so that a refusal leaves no file behind.
    frames, figures = (
        {path: makers[name]() for name in names if (path := getattr(arguments, name))} for names in (_TABLES, _IMAGES)
    )
    stored = result.as_file(level) if arguments.out else None
    for path in frames.keys() - {STANDARD_OUTPUT}:
        emit_csv(path, frame_lines(frames[path]))
    if stored is not None:
        stored.save(arguments.out, stored.content)
    for path, figure in figures.items():
        from torch_gaussadv.training.reports.figures import save_figure

        save_figure(figure, path)
        arguments.notes.append(f"drew {path}")
    return frames.get(STANDARD_OUTPUT)


def run(arguments: Namespace) -> None:
    _require_sound_flags(arguments)
    with status("estimating the means"):
        result = _estimate(arguments)
    with status("fitting the covariances, and testing the advice"):
        arguments.notes += result.notes
        is_summarised = not arguments.json and STANDARD_OUTPUT not in (getattr(arguments, x) for x in _TABLES)
        text = text_summary(result, arguments.level, "--csv writes them all") if is_summarised else None
    with status("writing"):
        text = json.dumps(result.to_json(arguments.level), allow_nan=False) if arguments.json else text
        frame = _write(arguments, result)
    if frame is None:
        print(text)
    else:
        emit_csv(STANDARD_OUTPUT, frame_lines(frame))
    if result.wants_certificate and not is_summarised:
        arguments.notes += [f"a certificate does not hold here: {x}" for x in result.findings.get("caveats", [])]
