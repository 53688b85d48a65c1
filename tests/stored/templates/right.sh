[ {n} ] && echo {a}
