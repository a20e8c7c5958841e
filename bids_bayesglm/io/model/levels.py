"""How contrasts pass from the run level through session and subject nodes."""

from collections.abc import Sequence
from dataclasses import replace

from bids_bayesglm.errors import DataError, listing, suggest
from bids_bayesglm.io.model.description import INTERCEPT, Model, NamedContrast, Node, distinct, expand, is_pattern


def node_outputs(model: Model, run_contrasts: Sequence[NamedContrast]) -> dict[str, list[NamedContrast]]:
    """Each node's contrasts below the Dataset level, as weights on the runs' regressors."""
    outputs = {model.run.name: list(run_contrasts)}
    for node in model.nodes[1:]:
        if node.level != "Dataset":
            inputs = node_inputs(model, node, outputs)
            if node.x == (INTERCEPT,):
                known = [INTERCEPT, *(each.name for each in inputs)]
                if (
                    odd := [name for name in node.dummy if not expand([name], known)]
                ) and not model.settings.drop_missing:
                    raise DataError(f"{model.where(node)}: DummyContrasts names '{odd[0]}'. {suggest(odd[0], known)}")
                outputs[node.name] = [
                    out for each in by_contrast(model, node, inputs) for out in _averaged(model, node, each)
                ]
            else:
                outputs[node.name] = of_contrasts(model, node, inputs)
    return outputs


def participant_contrasts(model: Model, run_contrasts: Sequence[NamedContrast]) -> list[NamedContrast]:
    return distinct(contrast for contrasts in node_outputs(model, run_contrasts).values() for contrast in contrasts)


def node_inputs(model: Model, node: Node, outputs: dict[str, list[NamedContrast]]) -> list[NamedContrast]:
    """The source's contrasts that pass the edge's filter. F contrasts go no further."""
    inputs = {contrast.name: contrast for contrast in outputs[str(node.source)] if contrast.test != "F"}
    wanted = [str(name) for name in node.filters.get("contrast", inputs)]
    if (lacking := [name for name in wanted if name not in inputs]) and not model.settings.drop_missing:
        raise DataError(
            f"{model.where(node)}: its edge's Filter asks for the contrast '{lacking[0]}'. "
            f"{suggest(lacking[0], inputs)}"
        )
    return [inputs[name] for name in wanted if name in inputs]


def by_contrast(model: Model, node: Node, inputs: list[NamedContrast]) -> list[NamedContrast]:
    """The inputs of a node that fits each one alone."""
    if "contrast" not in node.group_by and len(inputs) > 1:
        raise DataError(
            f"{model.where(node)}: GroupBy lacks 'contrast', so {listing(each.name for each in inputs)} would be "
            "pooled as "
            "if they were independent. Add 'contrast' to GroupBy, or list only these contrasts in X."
        )
    return inputs


def of_contrasts(model: Model, node: Node, inputs: list[NamedContrast]) -> list[NamedContrast]:
    """The contrasts of a node whose X names its input contrasts."""
    available = {contrast.name: contrast for contrast in inputs}
    x = expand(node.x or (), available)
    contrasts = node.all_contrasts(x)
    named = [name for name in (*(node.x or ()), *node.dummy) if not is_pattern(name)]
    lacking = [name for name in named + [name for each in contrasts for name in each.regressors] if name not in x]
    if lacking and (not model.settings.drop_missing or INTERCEPT in lacking):
        raise DataError(
            f"{model.where(node)}: '{lacking[0]}' is not supported in X or its contrasts. X must be [1], or list only "
            f"contrasts of the node before. {suggest(lacking[0], available)}"
        )
    return [contrast.through(available) for contrast in contrasts if set(contrast.regressors) <= set(x)]


def _averaged(model: Model, node: Node, source: NamedContrast) -> list[NamedContrast]:
    """What an intercept-only node makes of one contrast: itself, and any named multiples."""
    outputs = []
    for contrast in replace(
        node, dummy=tuple(INTERCEPT if name == source.name else name for name in node.dummy)
    ).all_contrasts([INTERCEPT]):
        if contrast.regressors != [INTERCEPT]:
            raise DataError(
                f"{model.where(node)}: the contrast '{contrast.name}' uses more than X, which is [1]. "
                "Correct its ConditionList."
            )
        name = source.name if contrast.name == INTERCEPT else f"{source.name}_{contrast.name}"
        outputs.append(replace(contrast.through({INTERCEPT: source}), name=name))
    return outputs
