"""An exact simulator for individuals with an age, by thinning. It shares no code with the engine."""


def final_ages(rng, ages, until, birth, death, lifespan, bound):
    """`birth(age, n)` and `death(age, n)` are hazards whose sum never exceeds `bound(n)`."""
    t, born = 0.0, [-age for age in ages]
    while born:
        n = len(born)
        proposed, oldest = t + rng.exponential(1 / (n * bound(n))), min(born)
        t = min(proposed, oldest + lifespan)
        if t > until:
            break
        if t < proposed:
            born.remove(oldest)
            continue
        who, level = rng.integers(n), rng.uniform(0, bound(n))
        age = t - born[who]
        if level < birth(age, n):
            born.append(t)
        elif level < birth(age, n) + death(age, n):
            born.pop(who)
    return [until - time for time in born]
