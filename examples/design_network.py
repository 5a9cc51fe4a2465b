"""Design a monitoring network: how many stations, and which, under a budget and a minimum spacing.

The stations are synthetic. For your own, use mm.io.read("stations.csv", kernel="exponential", range=40).
"""

import mespmodels as mm

network = mm.datasets.example_network()
print(network.summary, end="\n\n")
covariance = network.to_frame()

print(mm.sweep(mm.MESP(covariance, 4), range(4, 13, 2)), end="\n\n")

# Stations further north cost more to reach.
x, y = network.coordinates.T
rules = [
    mm.constraints.budget(10 + y / 4, limit=150),
    mm.constraints.at_least(3, covariance.index[x < 40]),
    mm.constraints.min_distance(network.coordinates, 15),
]
result = mm.solve(mm.MESP(covariance, 8, include=["Elm Hill"], constraints=rules), top=3, time_limit=60)
print(result)

result.to_csv("network.csv")
mm.plots.site_map(result, network).savefig("network.png")
print("\nWrote network.csv and network.png.")
