from commonpool._model.spec import PoolSpec, ResourceSpec, TenantSpec
from commonpool_broker.simulation.trace import TraceHints, read_trace


def read_file(folder, content, **reading):
    path = folder / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_trace(path, TraceHints(**reading))


def changes(trace):
    columns = zip(trace.time, trace.agent, trace.resource, trace.demand, strict=True)
    return [(t, trace.agents[a], trace.resources[r], d) for t, a, r, d in columns]


def pool_of(*names, policy="level", tenants=(), **resource):
    resources = tuple(ResourceSpec(name, 1.0, **resource) for name in names)
    return PoolSpec("p", policy, resources, tenants=dict.fromkeys(tenants, TenantSpec()))
