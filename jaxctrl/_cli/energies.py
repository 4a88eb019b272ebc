"""`jaxctrl energies`: the least energy between every two states of a network."""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxctrl import networks
from jaxctrl._cli.drivers import Nodes, read_drivers
from jaxctrl._cli.inputs import add_table_arguments, files_among, in_double, table_options
from jaxctrl._cli.results import check_results, print_json, print_saved, save_table
from jaxctrl._files.matrices import load_labels, load_network, load_states, require_one_order
from jaxctrl._files.variables import MOST_ENTRIES, Labelled, as_path, printable
from jaxctrl._systems.summaries import summary
from jaxctrl.networks._energies import energy_table, table_failure

NAME = "energies"
HELP = "Find the least energy that takes a network from each of some states to each other."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("network", "FILE:NAME picks a variable in a file.").add_argument
    add("network", metavar="NETWORK", help="a square matrix; row i, column j is the edge j to i")
    add("--transpose", action="store_true", help="row i, column j is the edge i to j instead")
    add("--node-labels", metavar="FILE", help="the names of the nodes, for --drivers")
    add(
        "--drivers",
        metavar="NODES",
        help="the driven nodes, all by default: indices from 0, ranges with both ends and labels, "
        "as in 0,4,10-19,insula; or a weight or a 0 or 1 for each node; or a file of any of those",
    )
    add("--count-from", type=int, choices=(0, 1), help="the index of the first node (default 0)")
    add("--discrete", action="store_true", help="time moves in whole steps")
    add("-c", type=float, default=1, help="divide by c plus the spectral radius (default 1)")

    add = parser.add_argument_group("task").add_argument
    add("--states", metavar="FILE", required=True, help="the states, as rows or as columns")
    add("--states-in", choices=("rows", "columns"), help="which, if their file is square")
    add("--state-labels", metavar="FILE", help="the names of the states")
    add("-T", metavar="TIME", type=float, required=True, help="the horizon, or number of steps")

    add = parser.add_argument_group("results").add_argument
    add("--out", metavar="FILE", type=as_path, help="save the table as .csv, .npz or .mat")
    add("--plot", metavar="FILE", type=as_path, help="save a heat map as .png, .pdf or .svg")
    add("--json", action="store_true", help="print the summary and the table as JSON")
    add(
        "--partial", action="store_true", help="give inf to pairs that cannot be steered, and go on"
    )
    add_table_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    inputs = ("network", "states", "drivers", "node_labels", "state_labels")
    sources = files_among(*(getattr(arguments, name) for name in inputs))
    check_results(arguments.out, arguments.plot, sources)
    adjacency, states, nodes = _read_files(arguments)
    drivers = None
    if arguments.drivers is not None:
        given = read_drivers(arguments.drivers, nodes, table_options(arguments))
        drivers = {node: weight for node, weight in given.items() if weight != 0}
    system = networks.system(adjacency, drivers, discrete=arguments.discrete, c=arguments.c)

    table = jax.device_get(energy_table(system, states.values, arguments.T))
    energies, statuses = table.energy, table.status

    labels = states.row_labels or [f"state {i + (nodes.first or 0)}" for i in range(len(energies))]
    if statuses.any():
        advice = "" if arguments.partial else " Add --partial to keep the other pairs."
        advice = "" if statuses.all() else advice
        error = table_failure(table, [printable(each) for each in labels], advice)
        if not arguments.partial:
            raise error
        warnings.warn(str(error), stacklevel=1)
    title = f"{system._inputs} of {nodes.size} nodes driven, T = {arguments.T:g}"
    title += " steps" * arguments.discrete
    title += ", weighted" * (drivers is not None and set(drivers.values()) != {1})
    save_table(energies, labels, title, arguments.out, arguments.plot)
    if arguments.json:
        driven = range(nodes.size) if drivers is None else drivers
        print_json(_figures(arguments, energies, labels, nodes, driven))
        return
    print(_summary(energies, labels, title))
    print_saved({"table": arguments.out, "heat map": arguments.plot})


def _read_files(arguments: argparse.Namespace) -> tuple[np.ndarray, Labelled, Nodes]:
    """The adjacency, the states in the order of its nodes, and those nodes."""
    options = table_options(arguments)
    network = load_network(arguments.network, **options)
    size, layout = len(network.values), arguments.states_in
    states = load_states(arguments.states, nodes=size, layout=layout, **options)
    count = len(states.values)
    if count**2 > MOST_ENTRIES:
        raise ValueError(
            f"The table for {count:,} states is over the limit of {MOST_ENTRIES:,} entries; "
            "give fewer states."
        )
    names = _read_labels(arguments.node_labels, size, "nodes") or network.row_labels
    values, columns = in_double(states.values), states.column_labels
    if names and columns and len(set(names)) == size and set(names) == set(columns):
        values = values[:, [columns.index(name) for name in names]]
    else:
        require_one_order(names, columns, f"{arguments.network} and {arguments.states}")
    labels = _read_labels(arguments.state_labels, count, "states") or states.row_labels
    adjacency = in_double(network.values.T if arguments.transpose else network.values)
    nodes = Nodes(size, names or columns or (), arguments.count_from)
    return adjacency, Labelled(values, labels, None), nodes


def _read_labels(text: str | None, count: int, things: str) -> tuple[str, ...] | None:
    if text is None:
        return None
    labels = load_labels(text, count=count)
    if len(labels) != count:
        raise ValueError(f"{text} has {len(labels)} labels, but there are {count} {things}.")
    return labels


def _summary(energies: np.ndarray, labels: Sequence[str], title: str) -> str:
    finite = np.isfinite(energies)
    lines = {"network": title, "steered": f"{finite.sum()} of {finite.size} pairs"}
    if finite.any():
        lines["mean"] = f"{energies[finite].mean():.10g}"
        for name, find in (("least", np.nanargmin), ("greatest", np.nanargmax)):
            i, j = divmod(int(find(np.where(finite, energies, np.nan))), len(labels))
            pair = f"from {printable(labels[i])} to {printable(labels[j])}"
            lines[name] = f"{energies[i, j]:.10g}, {pair}"
    return summary(f"Energies between {len(labels)} state(s)", **lines)


def _figures(
    arguments: argparse.Namespace,
    energies: np.ndarray,
    labels: Sequence[str],
    nodes: Nodes,
    driven: Any,
) -> dict[str, Any]:
    finite = energies[np.isfinite(energies)]
    measures = {"mean": np.mean, "min": np.min, "max": np.max}
    return {
        "ok": finite.size == energies.size,
        "nodes": nodes.size,
        "drivers": [node + (nodes.first or 0) for node in driven],
        "states": len(labels),
        "T": arguments.T,
        "discrete": arguments.discrete,
        "failed": energies.size - finite.size,
        **{name: float(of(finite)) if finite.size else None for name, of in measures.items()},
        "labels": list(labels),
        "energies": energies.tolist(),
    }
