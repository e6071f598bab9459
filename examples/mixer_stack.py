"""A deep stack of stream mixers: unconstrained, Sinkhorn-normalised, and orthogonal g.d.s."""

import sys

import torch
from matplotlib import pyplot as plt

import gds_array as gds

STREAMS, FEATURES = 4, 16


def sinkhorn(x):
    a = (x + 3 * torch.eye(STREAMS)).exp()  # the shift starts it near the identity, like the others
    for _ in range(20):
        a = a / a.sum(-2, keepdim=True)
        a = a / a.sum(-1, keepdim=True)
    return a


MIXERS = {
    "unconstrained": lambda x: torch.eye(STREAMS) + x,
    "Sinkhorn": sinkhorn,
    "gds_array": gds.from_unconstrained,
}


def propagate(mixer, depth):
    """Through random mixers alone: the drift of the streams' mean, and norms relative to the start."""
    torch.manual_seed(0)
    states = [torch.randn(STREAMS, 1000, requires_grad=True)]
    for a in mixer(0.3 * torch.randn(depth, STREAMS, STREAMS)):
        states.append(a @ states[-1])
    gradients = torch.stack(torch.autograd.grad(states[-1], states, torch.randn(STREAMS, 1000))[::-1])
    states = torch.stack(states).detach()
    means = states.mean(1)
    return {
        "mean drift": (means - means[0]).norm(dim=1) / means[0].norm(),
        "signal norm": states.norm(dim=(1, 2)) / states[0].norm(),
        "gradient norm": gradients.norm(dim=(1, 2)) / gradients[0].norm(),
    }


def train(mixer, steps, depth=12):
    """Fit a made-up function. Each block mixes the streams and adds a branch to the first."""
    torch.manual_seed(0)
    teacher = torch.randn(STREAMS * FEATURES, 8) / 8
    logits = torch.nn.Parameter(0.1 * torch.randn(depth, STREAMS, STREAMS))
    layers = torch.nn.ModuleList(
        [*(torch.nn.Linear(FEATURES, FEATURES) for _ in range(depth)), torch.nn.Linear(STREAMS * FEATURES, 1)]
    )
    optimiser, losses = torch.optim.Adam([logits, *layers.parameters()], 3e-3), []
    for _ in range(steps):
        x = torch.randn(128, STREAMS, FEATURES)
        target = (x.flatten(1) @ teacher).relu().sum(1, keepdim=True) - 3
        for a, branch in zip(mixer(logits), layers[:-1], strict=True):
            x = a @ x
            x = torch.cat([x[:, :1] + branch(x[:, :1]).relu(), x[:, 1:]], 1)
        loss = (layers[-1](x.flatten(1)) - target).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return torch.tensor(losses).reshape(-1, 20).mean(1)


def main(plot="mixer_stack.png", depth=100, steps=1000):
    figure, panels = plt.subplots(1, 4, figsize=(11, 3.1), layout="constrained")
    results = {}
    for label, mixer in MIXERS.items():
        curves = results[label] = {**propagate(mixer, depth), "training loss": train(mixer, steps)}
        print(f"{label}:", ", ".join(f"{name} {curve[-1]:.3g}" for name, curve in curves.items()))
        for axes, (name, curve) in zip(panels, curves.items(), strict=True):
            axes.semilogy(curve, label=label)
            axes.set(title=name, xlabel="steps / 20" if name == "training loss" else "layers passed")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(plot, dpi=90)
    return results


if __name__ == "__main__":
    main(*sys.argv[1:2])
