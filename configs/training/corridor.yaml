# A correction to the tuned rule on `corridor`, by an evolution strategy.
algorithm: es
observation: plain
base: hero
steps: 20000000
