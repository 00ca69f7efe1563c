# The settings of the pretrained policy for `detour`. A network that reads the plain observation
# needs no memory on either version of the environment.
algorithm: gradient
observation: plain
