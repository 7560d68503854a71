"""The training runs that release 2 saved here."""

import torch
from torch import nn

import netqdsg.torch

CELLS = torch.sin(torch.arange(288.0) ** 2).reshape(3, 24, 4)
DATASETS = [torch.utils.data.TensorDataset(x, x[:, :3].argmax(dim=1)) for x in CELLS]


def make_model():
    return nn.Sequential(nn.Linear(4, 6).requires_grad_(False), nn.BatchNorm1d(6), nn.Linear(6, 3))


def optimizer(parameters):
    made = torch.optim.Adam(parameters, 0.05)
    return made, torch.optim.lr_scheduler.ExponentialLR(made, 0.9)


def run(runtime, rounds, **more):
    problem = netqdsg.torch.problem(make_model, DATASETS, optimizer=optimizer, batch_size=8)
    options = {"quantizer": "none", "test_fraction": 0.25, "out": runtime}
    return netqdsg.solve(problem, "ring:3", runtime=runtime, rounds=rounds, **options | more)


def outputs(result):
    return netqdsg.torch.module(result, make_model())(CELLS[0, :2]).tolist()
