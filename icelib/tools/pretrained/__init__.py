"""One network for any glacier.

world     simulates the glaciers
sensing   makes tables of them
inputs    turns a line into features, in training and in use alike
training  fits the network in Keras
network   evaluates it with NumPy, and draws from its output
"""
