# ncjt train --config checkpoints/fast.yaml --out runs/fast
layers: 3
steps: 10000
seed: 0
width: 40
learning_rate: 6e-3
layer_loss: 0

aps: [1, 20]
ues: [2, 24]
ap_antennas: [3, 128]
ue_antennas: [1, 4]
cluster_size: [1, 20]
snr_db: [-10, 32]
spread: 8
crowded_share: 0.7
square_share: 0.1

validate_every: 500
validation_size: 192
