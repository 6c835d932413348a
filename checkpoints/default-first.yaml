# ncjt train --config checkpoints/default-first.yaml --out runs/default-first
layers: 8
steps: 6000
seed: 0
learning_rate: 6e-3
layer_loss: 0.02

aps: [1, 16]
ues: [2, 24]
ap_antennas: [2, 256]
ue_antennas: [1, 4]
cluster_size: [1, 16]
snr_db: [-12, 30]
spread: 8
crowded_share: 0.4
square_share: 0.2

validate_every: 500
validation_size: 192
