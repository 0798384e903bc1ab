# Draws docs/charts/*.svg from results/*.csv. Run in bench/: gnuplot charts.gp
if (!exists("from")) from = "results"
if (!exists("to")) to = "../docs/charts"
system sprintf("mkdir -p '%s'", to)

csv(name) = sprintf("%s/%s.csv", from, name)
svg(name) = sprintf("%s/%s.svg", to, name)
present(name) = int(system(sprintf("test -f '%s' && echo 1 || { echo 'No %s, so no chart' >&2; echo 0; }", csv(name), csv(name))))
# The header, and the rows that match a pattern.
rows(name, pattern) = sprintf("< sed -n -e 1p -e '1!{/%s/p;}' '%s'", pattern, csv(name))
last_column(name) = int(system(sprintf("awk -F, 'NR == 1 { print NF }' '%s'", csv(name))))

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

set style data histograms
set style histogram clustered gap 1.5
set style fill solid noborder

array Races[2] = ["get", "mixed"]
array Titles[2] = ["get, on 1 scheduler", "90% get, 10% put, on 2 schedulers"]
array Schedulers[2] = [1, 2]
set ylabel "ns per call (lower is better)"
do for [race=1:|Races|] {
    name = Races[race]
    if (present(name)) {
        set output svg(name)
        set title Titles[race]
        plot for [c=6:last_column(name)] rows(name, sprintf("^[a-z]*,%d,", Schedulers[race])) using c:xtic(1)
    }
}

if (present("memory")) {
    set output svg("memory")
    set title "Resident memory"
    set ylabel "bytes per entry (lower is better)"
    plot for [c=4:6] csv("memory") using c:xtic(1)
}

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
    plot csv("churn") using 1:"resident_mib":xtic(2) title "resident", "" using 1:"charged_mib" title "charged"
}
