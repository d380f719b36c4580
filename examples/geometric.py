"""Send GraphLayer's graphs through a PyTorch Geometric convolution (pip install torch_geometric)."""

import torch
from torch_geometric.nn import GraphConv

import torchmgm
from torchmgm.nn import GraphLayer, to_edge_index

if __name__ == "__main__":
    torch.manual_seed(0)
    x = torchmgm.simulate(n=8, p=10, q=64, variances="homogeneous").data.float()
    layer = GraphLayer(lam=0.2, per_sample=True)
    convolution = GraphConv(64, 4)  # it takes signed weights; for GCNConv, pass edge_weight.abs()

    weights = layer(x)
    edge_index, edge_weight = to_edge_index(weights)
    nodes = convolution(x.flatten(0, 1), edge_index, edge_weight).unflatten(0, (8, 10))
    nodes.square().mean().backward()

    dense = convolution.lin_rel(weights @ x) + convolution.lin_root(x)
    print(f"{edge_index.shape[1] // 2} edges in 8 graphs, output of shape {tuple(nodes.shape)}")
    print(f"largest difference from the dense product: {(nodes - dense).abs().max():.1e}")
    print(f"gradient of log lam: {layer.log_lam.grad:.4f}")
