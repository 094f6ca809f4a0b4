"""A stand-in for a model that is too slow to train in a test."""

import dataclasses

import numpy as np

from common import random_values
from dolfinx_nlrom.online.piecewise.atlas import Atlas
from dolfinx_nlrom.parameters.cell_tree import PackedTree


def with_charts(model, count):
    """A model of ``count`` charts, a power of two: copies of the first of ``model``."""
    old, inner = model._surrogate, np.arange(count - 1)
    children = 2 * inner[:, None] + [1, 2]
    children = np.where(children < count - 1, children, count - 2 - children)
    tree = PackedTree(0 * inner, random_values(model, count - 1)[:, 0], children)
    first = slice(old.atlas.system_starts(old.blocks)[len(old.blocks.systems)])
    shapes, patches = (np.repeat(a[:1], count, 0) for a in (old.atlas.shapes, old.atlas.patches))
    atlas = Atlas(tree, shapes, patches, np.tile(old.atlas.tables[first], count))
    return type(model)(dataclasses.replace(old, atlas=atlas))
