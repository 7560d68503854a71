"""Fine-tunes a pretrained encoder with LoRA on 4 processes, at 1 bit and then in float32.

It learns which of four packages a line of a docstring is from. It needs transformers and peft.
"""

import importlib
import inspect
import random

import peft
import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer, DataCollatorWithPadding

import netqdsg.torch

NAME, ROUNDS = "sentence-transformers/all-MiniLM-L6-v2", 30
PACKAGES = ["networkx", "numpy", "scipy.stats", "matplotlib.pyplot"]


def make_model():
    base = AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=len(PACKAGES))
    return peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16))


def optimizer(parameters):
    adam = torch.optim.AdamW(parameters, lr=3e-3)
    return adam, torch.optim.lr_scheduler.CosineAnnealingLR(adam, ROUNDS)


if __name__ == "__main__":
    tokenizer, labels = AutoTokenizer.from_pretrained(NAME), {}
    for label, package in enumerate(PACKAGES):
        members = inspect.getmembers(importlib.import_module(package), inspect.isroutine)
        lines = {x.strip() for _, each in members for x in (each.__doc__ or "").splitlines()}
        prose = sorted(x for x in lines if len(x.split()) >= 8 and x[0].isalpha())
        labels |= dict.fromkeys(random.Random(0).sample(prose, 900), label)
    rows = [{**tokenizer(line), "labels": label} for line, label in labels.items()]
    random.Random(0).shuffle(rows)
    datasets, test = [rows[1000 + node :: 4] for node in range(4)], rows[:1000]
    collate = DataCollatorWithPadding(tokenizer)
    problem = netqdsg.torch.problem(
        make_model, datasets, "model", optimizer, 16, test=test, collate_fn=collate
    )
    for name, options in {"1-bit": {"bits": 1}, "float32": {"method": "dsg"}}.items():
        options |= {"workers": 4, "out": f"runs/lora-{name}", "overwrite": True}
        result = netqdsg.solve(problem, "ring:4", rounds=ROUNDS, local_steps=3, **options)
        accuracy, sent = result.test.mean_model["accuracy"], result.bytes.links
        print(f"{name}: {accuracy:.1%} right, for {sent / 1e6:.1f} MB")
