"""The tables `similarity`, `tree` and `warps`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from mslib.align.rt.families import Alignment
from mslib.align.rt.warp import Warp
from mslib.results.layers import update_by_run
from mslib.results.schema import definition
from mslib.results.store import Draft, StoredResult
from mslib.steps.align import Leaf

_RUNS_IN_A_PART = 2000  # about 200,000 rows of `warps`


class ExistingAlignment(NamedTuple):
    """What a leaf that is a whole MasterMap brings with it."""

    similarity: pd.DataFrame
    tree: pd.DataFrame
    warps: dict[str, Warp]


def write_alignment(
    draft: Draft, leaves: Sequence[Leaf], alignment: Alignment, earlier: Mapping[int, ExistingAlignment] | None = None
) -> None:
    earlier = earlier or {}
    kept = [row for it in earlier.values() for row in it.similarity.itertuples(index=False, name=None)]
    draft.write("similarity", _similarity(leaves, alignment, earlier, kept))
    draft.write("tree", _tree(leaves, alignment, {name: it.tree for name, it in earlier.items()}))
    for part, knots in enumerate(_warp_tables(run_warps(leaves, alignment, earlier))):
        draft.write("warps", knots, part)


def extend_alignment(
    draft: Draft, stored: StoredResult, leaves: Sequence[Leaf], alignment: Alignment, dropped: Collection[str]
) -> None:
    """The first leaf is the stored MasterMap, which stays where it is, less the `dropped` runs."""
    update_by_run(draft, stored, "similarity", [_similarity(leaves, alignment, [0], [])], dropped)
    warps = {leaf.name: warp for leaf, warp in zip(leaves[1:], alignment.warps[1:])}
    update_by_run(draft, stored, "warps", list(_warp_tables(warps)), dropped)
    before = stored.read("tree")
    draft.write("tree", _pruned(_tree(leaves, alignment, {0: before}), before["node"][before["run"].isin(dropped)]))


def _similarity(leaves: Sequence[Leaf], alignment: Alignment, maps: Collection[int], kept: list[tuple]) -> pd.DataFrame:
    pairs = [
        (leaves[it.left].name, leaves[it.right].name, it.common, it.overlap, it.spearman, it.similarity)
        for it in alignment.comparisons
        if it.left not in maps and it.right not in maps
    ]
    similarity = pd.DataFrame(kept + pairs, columns=list(definition("similarity")["columns"]))
    return similarity.drop_duplicates(["run_a", "run_b"])


def _warp_tables(warps: Mapping[str, Warp]) -> Iterator[pd.DataFrame]:
    runs = sorted(warps)
    for start in range(0, len(runs), _RUNS_IN_A_PART):
        tables = {run: warps[run].as_table() for run in runs[start : start + _RUNS_IN_A_PART]}
        yield pd.concat(tables, names=["run"]).reset_index(level=0)


def _pruned(tree: pd.DataFrame, leaves: Collection[int]) -> pd.DataFrame:
    """Without these leaves. A node that is left with one child gives it its place."""
    nodes, place = list[dict[str, Any]](), dict[int, int | None].fromkeys(leaves)
    for node in (it for it in tree.to_dict("records") if it["node"] not in place):
        if pd.notna(node["left"]):
            children = [it for it in (place[node["left"]], place[node["right"]]) if it is not None]
            if len(children) < 2:
                place[node["node"]] = children[0] if children else None
                continue
            node |= {"left": children[0], "right": children[1], "n_runs": sum(nodes[it]["n_runs"] for it in children)}
        place[node["node"]] = len(nodes)
        nodes.append(node | {"node": len(nodes)})
    return pd.DataFrame(nodes)


def run_warps(
    leaves: Sequence[Leaf], alignment: Alignment, earlier: Mapping[int, ExistingAlignment]
) -> dict[str, Warp]:
    warps: dict[str, Warp] = {}
    for name, (leaf, warp) in enumerate(zip(leaves, alignment.warps)):
        warps |= (
            {run: it.then(warp) for run, it in earlier[name].warps.items()} if name in earlier else {leaf.name: warp}
        )
    return warps


def _tree(leaves: Sequence[Leaf], alignment: Alignment, earlier: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
    nodes: list[dict[str, object]] = []
    top, runs = {}, {name: leaf.runs for name, leaf in enumerate(leaves)}
    for name, leaf in enumerate(leaves):
        if name in earlier:
            tree = earlier[name]
            nodes += tree.assign(left=tree["left"] + len(nodes), right=tree["right"] + len(nodes)).to_dict("records")
        else:
            nodes.append({"run": leaf.name, "n_runs": 1})
        top[name] = len(nodes) - 1
    for join in alignment.joins:
        name = min(join.left, join.right)
        runs[name] = runs[join.left] + runs[join.right]
        nodes.append(join._asdict() | {"left": top[join.left], "right": top[join.right], "n_runs": runs[name]})
        top[name] = len(nodes) - 1
    return pd.DataFrame(nodes, columns=list(definition("tree")["columns"])).assign(node=range(len(nodes)))
