"""A stand-in for a model that is too slow to train in a test."""

import dataclasses

import numpy as np

from common import random_values
from dolfinx_nlrom.online.piecewise.atlas import Atlas
from dolfinx_nlrom.parameters.cell_tree import PackedTree


def with_charts(model, count):
    """A model of ``count`` charts, a power of two, which are copies of the first of ``model``."""
    surrogate = model._surrogate
    atlas, blocks = surrogate.atlas, surrogate.blocks

    # A complete binary tree, numbered level by level, that cuts the first parameter at random.
    cuts = np.arange(count - 1)
    children = 2 * cuts[:, None] + [1, 2]
    children = np.where(children < len(cuts), children, ~(children - len(cuts)))
    levels = random_values(model, len(cuts))[:, 0]

    first_chart_end = atlas.system_starts(blocks)[len(blocks.all_systems)]
    copies = Atlas(
        tree=PackedTree(axes=np.zeros_like(cuts), levels=levels, children=children),
        shapes=np.repeat(atlas.shapes[:1], count, axis=0),
        patches=np.repeat(atlas.patches[:1], count, axis=0),
        tables=np.tile(atlas.tables[:first_chart_end], count),
    )
    return type(model)(dataclasses.replace(surrogate, atlas=copies))
