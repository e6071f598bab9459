"""A language model's perplexity with its weights and activations rounded, with and without a rotation.

It needs `transformers`, and downloads distilbert/distilgpt2. The text is Python's own help.
"""

import copy
import pydoc_data.topics
import sys
import tempfile

import safetensors.torch
import torch
import transformers
from matplotlib import pyplot as plt

from gds_array.nn.torch import rotate_linears

MODEL = "distilbert/distilgpt2"


def rounded(x, bits):
    """Each row, on an even grid of its own."""
    step = x.abs().amax(-1, keepdim=True).clamp_min(1e-30) / (2 ** (bits - 1) - 1)
    return (x / step).round() * step


def is_in_a_block(_layer, name):
    return name != "lm_head"


def quantised(model, bits):
    """A copy whose linear layers round their weights and inputs. It need not know of any rotation."""
    model = copy.deepcopy(model)
    for name, layer in model.named_modules():
        if isinstance(layer, (torch.nn.Linear, transformers.Conv1D)) and is_in_a_block(layer, name):
            rows = layer.weight if isinstance(layer, torch.nn.Linear) else layer.weight.T
            rows.copy_(rounded(rows, bits))
            layer.register_forward_pre_hook(lambda _, inputs: rounded(inputs[0], bits))
    return model


def saved_and_reloaded(model):
    """A new model, rotated with the same settings, takes the checkpoint."""
    fresh = rotate_linears(type(model)(model.config), filter_fn=is_in_a_block).eval()
    with tempfile.TemporaryDirectory() as folder:
        safetensors.torch.save_model(model, f"{folder}/rotated.safetensors")
        safetensors.torch.load_model(fresh, f"{folder}/rotated.safetensors")
    return fresh


def perplexity(model, tokens):
    logits = model(tokens).logits
    return float(torch.nn.functional.cross_entropy(logits[0, :-1], tokens[0, 1:]).exp())


@torch.no_grad()
def compare(model, tokens, plot, widths=(3, 4, 5, 6, 8)):
    rotated = rotate_linears(copy.deepcopy(model), filter_fn=is_in_a_block)
    versions = {"unrotated": model, "rotated, saved and reloaded": saved_and_reloaded(rotated)}
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    exact, results = perplexity(model, tokens), {}
    for label, version in versions.items():
        results[label] = {bits: perplexity(quantised(version, bits), tokens) for bits in widths}
        found = ", ".join(f"{value:.1f} at {bits} bits" for bits, value in results[label].items())
        print(f"{label}: {found}, {perplexity(version, tokens):.1f} unrounded")
        axes.semilogy(widths, list(results[label].values()), "o-", label=label)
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
