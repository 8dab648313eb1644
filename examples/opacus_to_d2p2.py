"""An Opacus script, moved to D2P2. The three lines that changed are marked, under those they replace."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

# from opacus import PrivacyEngine
from trainables import RunConfig, make_private  # changed

EPOCHS = 10

digits = load_digits()
inputs, targets = torch.tensor(digits.data / 8 - 1, dtype=torch.float32), torch.tensor(digits.target)
loader = DataLoader(TensorDataset(inputs[:1500], targets[:1500]), batch_size=128, shuffle=True)

model = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)

# model, optimizer, loader = (engine := PrivacyEngine()).make_private_with_epsilon(
#     module=model, optimizer=optimizer, data_loader=loader,
#     target_epsilon=3, target_delta=1e-5, epochs=EPOCHS, max_grad_norm=1.0,
# )
model, optimizer, loader = make_private(  # changed
    model, optimizer, loader, RunConfig(method="d2p2", epsilon=3, delta=1e-5, epochs=EPOCHS, batch_size=128)
)

for _ in range(EPOCHS):
    for x, y in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    scheduler.step()

# epsilon = engine.get_epsilon(1e-5)
epsilon = optimizer.epsilon  # changed

model.eval()
with torch.no_grad():
    accuracy = (model(inputs[1500:]).argmax(1) == targets[1500:]).float().mean().item()
print(f"{accuracy:.1%} of the held-out digits are right, at ε = {epsilon:.2f}")
