# Draws the charts of memory and scale from results/*.csv, and then the README's.
# Run in bench/: gnuplot charts.gp
if (!exists("from")) from = "results"
if (!exists("to")) to = "../docs/charts"
system sprintf("mkdir -p '%s'", to)

csv(name) = sprintf("%s/%s.csv", from, name)
svg(name) = sprintf("%s/%s.svg", to, name)
exists_or_warn = "test -f '%s' && echo 1 || { echo 'No %s, so no chart' >&2; echo 0; }"
present(name) = int(system(sprintf(exists_or_warn, csv(name), csv(name))))
# The header, and the rows that match a pattern.
rows(name, pattern) = sprintf("< sed -n -e 1p -e '1!{/%s/p;}' '%s'", pattern, csv(name))

set terminal svg size 760,380 font "sans-serif,13" background "white" noenhanced
set datafile separator comma
set key autotitle columnhead outside right top reverse Left samplen 2
set border 3 lc "#666666"
set tics nomirror
set grid ytics lc "#dddddd" lt 1
set yrange [0:*]
# Okabe and Ito's colours, which colour-blind readers can tell apart.
colours = "#D55E00 #0072B2 #56B4E9 #009E73 #E69F00 #CC79A7 #777777"
do for [i=1:words(colours)] { set linetype i lc rgb word(colours, i) lw 2 pt 7 ps 0.6 }

set style data linespoints

if (present("scale_get")) {
    set output svg("scale")
    set title "get of integers as the cache grows (Zipf)"
    set xlabel "million entries"
    set ylabel "ns per call (lower is better)"
    plot for [c=7:9] rows("scale_get", "^integer,.*,zipf,") using ($2 / 1e6):c
}

if (present("churn")) {
    set output svg("churn")
    set title "Memory while the size of values shifts"
    set xlabel "typical value in each phase, bytes"
    set ylabel "MiB"
    set xtics rotate by -45
    plot csv("churn") using 1:"resident_mib":xtic(2) title "resident", \
        "" using 1:"charged_mib" title "charged"
}

reset
load "readme.gp"
