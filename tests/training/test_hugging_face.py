"""Hugging Face's models and collators, with no adapter. Only the example downloads a model."""

import re
import subprocess
import sys
from pathlib import Path

import huggingface_hub
import numpy as np
import peft
import pytest
import tokenizers
import torch
import transformers as hf

import netqdsg.torch
from netqdsg import load, solve
from netqdsg.torch.modes import frozen_layers, set_training

EXAMPLE = Path(__file__).parents[2] / "examples" / "lora_fine_tune.py"
WORDS = 12
VOCABULARY = {"[PAD]": 0, "[MASK]": 1} | {str(word): word for word in range(2, WORDS)}
TOKENIZER = hf.PreTrainedTokenizerFast(
    tokenizer_object=tokenizers.Tokenizer(tokenizers.models.WordLevel(VOCABULARY, "[PAD]")),
    pad_token="[PAD]",
    mask_token="[MASK]",
)


def bert(kind, **more):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "max_position_embeddings": WORDS}
    layers = {"num_hidden_layers": 1, "num_attention_heads": 2}
    return lambda: kind(hf.BertConfig(vocab_size=WORDS, **sizes, **layers, **more))


def gpt2():
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
    return hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=WORDS, n_positions=WORDS, **sizes))


def t5():
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    config = hf.T5Config(vocab_size=WORDS, decoder_start_token_id=0, dropout_rate=0.0, **sizes)
    return hf.T5ForConditionalGeneration(config)


def lora():
    config = peft.LoraConfig(task_type="CAUSAL_LM", r=4, lora_alpha=64, fan_in_fan_out=True)
    return peft.get_peft_model(gpt2(), config)


CAUSAL = hf.DataCollatorForLanguageModeling(TOKENIZER, mlm=False)
# For each: its model, its collator, a sequence's labels, and the least accuracy.
TASKS = {
    "causal": (gpt2, CAUSAL, None, 0.95),
    "lora": (lora, CAUSAL, None, 0.5),
    "sequence": (
        bert(hf.BertForSequenceClassification, num_labels=3),
        hf.DataCollatorWithPadding(TOKENIZER),
        lambda tokens: tokens[0] % 3,
        0.9,
    ),
    "token": (
        bert(hf.BertForTokenClassification, num_labels=WORDS),
        hf.DataCollatorForTokenClassification(TOKENIZER, pad_to_multiple_of=WORDS),
        lambda tokens: tokens[:],
        0.95,
    ),
    "seq2seq": (t5, hf.DataCollatorForSeq2Seq(TOKENIZER), lambda tokens: tokens[:-1], 0.7),
}


def rows(seed, labels=None):
    """Each counts on from a random word, for 3 to 8 words."""
    random = np.random.default_rng(seed)
    for first, length in zip(random.integers(10, size=40), random.integers(3, 9, 40), strict=True):
        tokens = (2 + (first + np.arange(length)) % 10).tolist()
        yield {"input_ids": tokens} | ({"labels": labels(tokens)} if labels else {})


def problem(make_model, collate, labels, loss="model", **more):
    *datasets, test = (list(rows(seed, labels)) for seed in range(4))

    def adam(parameters):
        return torch.optim.AdamW(parameters, 0.01)

    options = {"test": test, "collate_fn": collate, "clip_grad_norm": 1.0} | more
    return netqdsg.torch.problem(make_model, datasets, loss, adam, 8, **options)


@pytest.mark.parametrize("task", TASKS)
def test_it_learns_resumes_and_is_scored_as_by_hand(task, tmp_path, no_plots):
    make_model, collate, labels, least = TASKS[task]
    made, options = problem(make_model, collate, labels), {"bits": 1, "local_steps": 3}
    whole = solve(made, "ring:3", runtime="sim", rounds=16, **options)
    solve(made, "ring:3", runtime="sim", rounds=1, out=tmp_path, **options)
    runtime = {"runtime": "tcp", "workers": 1} if task == "lora" else {"runtime": "actors"}
    solve(made, "ring:3", rounds=16, out=tmp_path, resume=True, **runtime | options)
    result = load(tmp_path)
    assert result.z.tobytes() == whole.z.tobytes()

    batch = collate(list(rows(3, labels)))
    with torch.no_grad():
        outputs = netqdsg.torch.module(result, make_model())(**batch)
    guesses, targets = outputs.logits.argmax(dim=-1), batch["labels"]
    if collate is CAUSAL:
        guesses, targets = guesses[:, :-1], targets[:, 1:]
    accuracy = float((guesses == targets)[targets != -100].double().mean())
    assert accuracy > least
    if task != "seq2seq":  # Its loss depends a little on how much padding a batch has.
        assert result.test.mean_model["loss"] == pytest.approx(float(outputs.loss), rel=1e-3)
    assert result.test.mean_model["accuracy"] == pytest.approx(accuracy)


def test_the_shift_is_found_from_the_loss_or_else_from_the_kind_of_model():
    class Wrapped(torch.nn.Module):
        """It says nothing of what it is."""

        def __init__(self):
            super().__init__()
            self.inner = gpt2()

        def forward(self, **batch):
            return self.inner(**batch, return_dict=False)

    def penalized(outputs, labels):
        logits = outputs.logits[:, :-1].transpose(1, 2)
        return 10 + torch.nn.functional.cross_entropy(logits, labels[:, 1:])

    for made in (problem(Wrapped, CAUSAL, None), problem(gpt2, CAUSAL, None, penalized)):
        assert solve(made, "ring:3", runtime="sim", rounds=2, local_steps=15).test.accuracy > 0.9


def test_a_collator_that_masks_at_random_and_often_masks_nothing():
    collate = hf.DataCollatorForLanguageModeling(TOKENIZER, mlm_probability=0.03)
    made = problem(bert(hf.BertForMaskedLM), collate, None)
    sim, real = (solve(made, "ring:3", runtime=x, rounds=10) for x in ("sim", "actors"))
    assert (sim.status, sim.z.tobytes()) == ("finished", real.z.tobytes())
    assert np.isfinite(sim.records["curve"]["test_loss"]).all()


def test_pytorchs_loss_takes_the_logits_and_a_regression_has_no_accuracy():
    make_model, collate, labels, _ = TASKS["sequence"]
    own, weighted = (
        solve(problem(make_model, collate, labels, loss), "ring:3", runtime="sim", rounds=2)
        for loss in ("model", torch.nn.CrossEntropyLoss(torch.ones(3)))
    )
    assert own.test.mean_model == pytest.approx(weighted.test.mean_model, rel=1e-4)
    regression = bert(hf.BertForSequenceClassification, num_labels=1)
    made = problem(regression, collate, lambda tokens: tokens[0] / 10)
    test = solve(made, "ring:3", runtime="sim", rounds=1).test
    assert test.accuracy is test.mean_model["accuracy"] is None
    assert test.mean_model["loss"] > 0


def test_dropout_works_in_a_model_as_it_was_loaded_but_not_in_a_frozen_backbone():
    def dropout_works(model):
        set_training(model, frozen_layers(model))
        return {each.training for each in model.modules() if isinstance(each, torch.nn.Dropout)}

    adapted = peft.get_peft_model(gpt2().eval(), peft.LoraConfig(fan_in_fan_out=True))
    backbone = torch.nn.Sequential(gpt2().eval().requires_grad_(False), torch.nn.Linear(2, 2))
    assert dropout_works(gpt2().eval()) == dropout_works(adapted) == {True}
    assert dropout_works(backbone) == {False}


def test_the_example_learns_and_saves_little_more_than_its_adapters(tmp_path):
    """With fewer rounds and test rows, and at 1 bit alone."""
    text = EXAMPLE.read_text()
    assert len(text.splitlines()) <= 50
    try:
        huggingface_hub.hf_hub_download(re.search('NAME.* = "(.*?)"', text)[1], "config.json")
    except Exception as error:
        pytest.skip(f"the model hub cannot be reached: {error}")
    cuts = {'v2", 30': 'v2", 8', "rows[:1000]": "rows[:100]", ', "float32": {"method": "dsg"}': ""}
    for whole, less in cuts.items():
        assert whole in text
        text = text.replace(whole, less)
    (tmp_path / "example.py").write_text(text)
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, check=True)
    result = load(folder := tmp_path / "runs" / "lora-1-bit")
    assert result.test.mean_model["accuracy"] > 0.6  # Of four classes.
    assert set(result.records["nodes"]["worker"]) == {0, 1, 2, 3}
    files = (each for each in folder.glob("*.*") if each.name != "checkpoint.msgpack")
    assert sum(each.stat().st_size for each in files) <= 3 * result.z.nbytes
