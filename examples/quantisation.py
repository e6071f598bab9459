"""A language model's perplexity with its weights and activations rounded, with and without a rotation.

It needs `transformers`, and downloads distilbert/distilgpt2. The text is Python's own help.
"""

import copy
import functools
import pydoc_data.topics
import sys

import torch
import transformers
from matplotlib import pyplot as plt

import gds_array as gds

MODEL = "distilbert/distilgpt2"


def rounded(x, bits):
    """Each row, on an even grid of its own."""
    step = x.abs().amax(-1, keepdim=True).clamp_min(1e-30) / (2 ** (bits - 1) - 1)
    return (x / step).round() * step


def quantised(model, rotate, bits):
    """Rotating a layer's input channels, in its weight and its input alike, leaves their product as it is."""
    model = copy.deepcopy(model)
    for layer in model.modules():
        if isinstance(layer, transformers.Conv1D):  # GPT-2's linear layer, with a weight of (inputs, outputs)
            layer.weight.copy_(rounded(rotate(layer.weight.T), bits).T)
            layer.register_forward_pre_hook(lambda _, inputs: rounded(rotate(inputs[0]), bits))
    return model


def perplexity(model, tokens):
    logits = model(tokens).logits
    return float(torch.nn.functional.cross_entropy(logits[0, :-1], tokens[0, 1:]).exp())


@torch.no_grad()
def compare(model, tokens, plot, widths=(3, 4, 5, 6, 8), group=256):
    rotations = {
        "unrotated": lambda x: x,
        "regular Hadamard": functools.partial(gds.regular_hadamard_transform, group_size=group),
        "circulant": functools.partial(gds.rotate_circulant, axis=-1, rng=0),
    }
    exact = perplexity(model, tokens)
    print(f"unrounded: {exact:.1f}")
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    results = {}
    for label, rotate in rotations.items():
        results[label] = {bits: perplexity(quantised(model, rotate, bits), tokens) for bits in widths}
        print(f"{label}:", ", ".join(f"{value:.1f} at {bits} bits" for bits, value in results[label].items()))
        axes.semilogy(
            widths, list(results[label].values()), "x--" if label == "circulant" else "o-", label=label
        )
    axes.axhline(exact, color="gray", linestyle=":", label="unrounded")
    axes.set(
        xlabel="bits for each weight and activation", ylabel="perplexity (lower is better)", xticks=widths
    )
    axes.legend()
    figure.savefig(plot, dpi=100)
    return exact, results


def main(plot="quantisation.png"):
    model = transformers.AutoModelForCausalLM.from_pretrained(MODEL).eval()
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    text = " ".join(pydoc_data.topics.topics["execmodel"].split())
    return compare(
        model, tokenizer(text, return_tensors="pt", truncation=True, max_length=512).input_ids, plot
    )


if __name__ == "__main__":
    main(*sys.argv[1:2])
