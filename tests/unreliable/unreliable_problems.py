"""Problems whose optimum over any set of nodes has an independent answer, and files of events."""

import networkx as nx
import numpy as np

from netqdsg import Problem


class LeastSquares:
    """Rows dealt evenly to the nodes of `graph`, in the order of their ids."""

    def __init__(self, features, target, graph, l2=0.0):
        self.features, self.target, self.l2 = features, target, l2
        self.graph = nx.relabel_nodes(graph, str)
        names = np.array(list(self.graph))
        self.owners = names[np.arange(len(target)) * len(names) // len(target)]
        self.problem = Problem.from_arrays(features, target, nodes=self.owners, l2=l2)

    @classmethod
    def small(cls, graph, l2=0.0):
        """Each node's rows have a slope of their own, so the optimum depends on who is there."""
        random, rows = np.random.default_rng(5), 12 * len(graph)
        features = random.standard_normal((rows, 3))
        drift = np.linspace(0, 3, rows) * features[:, 0]
        return cls(
            features, features @ [1, -2, 0.5] + drift + random.standard_normal(rows), graph, l2
        )

    def _of(self, nodes):
        rows = np.isin(self.owners, list(nodes))
        return np.column_stack([self.features[rows], np.ones(rows.sum())]), self.target[rows]

    def optimum(self, nodes):
        design, target = self._of(nodes)
        ridge = np.sqrt(self.l2 / 2) * np.eye(design.shape[1])[:-1]
        padded = np.append(target, np.zeros(len(ridge)))
        return np.linalg.lstsq(np.vstack([design, ridge]), padded, rcond=None)[0]

    def value(self, point, nodes):
        design, target = self._of(nodes)
        return np.square(design @ point - target).sum() + self.l2 / 2 * np.square(point[:-1]).sum()

    def gap(self, result, nodes=None):
        """At the worst of these nodes, to their own optimum."""
        nodes = nodes or result.present
        worst = max(self.value(z, nodes) for z in result.z[np.isin(result.node, nodes)])
        return worst / self.value(self.optimum(nodes), nodes) - 1


class Distance:
    def __init__(self, point):
        self.point = point

    def value(self, x):
        return np.square(x - self.point).sum() / 2

    def subgradient(self, x):
        return x - self.point

    def prox(self, x, step):
        return (x + step * self.point) / (1 + step)


def write_events(folder, *events):
    """Each is a line such as "40,leave,3"."""
    path = folder / "events.csv"
    path.write_text("\n".join(["round,event,node,peer", *events]) + "\n")
    return path
