"""Read back what was drawn."""

import numpy as np


def dots(ax):
    return next(line for line in ax.lines if line.get_marker() == "o").get_xydata()


def edges(collection, x):
    vertices = collection.get_paths()[0].vertices
    heights = [vertices[vertices[:, 0] == at, 1] for at in x]
    return np.array([[own.min(), own.max()] for own in heights])
