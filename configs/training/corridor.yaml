# The settings of the pretrained policy for `corridor`.
algorithm: es
base: hero
steps: 20000000
