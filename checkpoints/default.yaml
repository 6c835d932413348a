# After default-first.yaml:
# ncjt train --config checkpoints/default.yaml --out runs/default
checkpoint: runs/default-first/model.pt
layers: 8
steps: 3200
seed: 1
learning_rate: 3e-3
layer_loss: 0

aps: [1, 20]
ues: [2, 24]
ap_antennas: [2, 96]
ue_antennas: [1, 4]
cluster_size: [1, 20]
snr_db: [-10, 32]
spread: 8
crowded_share: 0.7
square_share: 0.1

validate_every: 400
validation_size: 512
