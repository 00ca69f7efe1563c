# A correction to the tuned rule on `merge`, by an evolution strategy.
algorithm: es
observation: plain
base: pi-alinea
steps: 8000000
log_std: -3.0
learning_rate: 0.02
