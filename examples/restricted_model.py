"""A restricted model: some people do not respond to x at all, and the error is symmetric."""

import ccrm
import momentgen

data = ccrm.simulate(ccrm.Design(support=[0, 1.5], probabilities=[0.3, 0.7]), 20_000)

model = momentgen.derive(K=2)
system = model.system().restrict({model.b[0][0]: 0, **model.symmetric_errors()})
result = ccrm.fit_system(system, data, formula="y ~ x + z1 + z2", random="x")
print(result)
