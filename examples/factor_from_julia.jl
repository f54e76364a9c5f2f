# Factor and solve from Julia, through the C library.
#
#     treekkt c-library --output lib
#     julia factor_from_julia.jl lib/libtreekkt.so

using LinearAlgebra, SparseArrays

const treekkt = abspath(ARGS[1])
const QUASIDEFINITE = 0

check(status) = status == 0 || error(unsafe_string(@ccall treekkt.treekkt_last_error()::Cstring))

# A two-stage KKT matrix: one shared column, and a column and a row for each scenario.
scenarios = 1000
A = [sparse(1 .+ 0.001 * (1:scenarios)) -I]
K = [-10I A'; A 0.1I]
n = size(K, 1)

# The library counts from 0.
column_start, row_index = Int32.(K.colptr .- 1), Int32.(K.rowval .- 1)
analysis, factor, entries = Ref{Int64}(), Ref{Int64}(), Ref{Int64}()
check(@ccall treekkt.treekkt_analyze(
    n::Int32, column_start::Ptr{Int32}, row_index::Ptr{Int32}, C_NULL::Ptr{Int32}, analysis::Ref{Int64})::Cint)
check(@ccall treekkt.treekkt_count_fill(analysis[]::Int64, entries::Ref{Int64})::Cint)
check(@ccall treekkt.treekkt_factorize(
    analysis[]::Int64, K.nzval::Ptr{Float64}, QUASIDEFINITE::Cint, factor::Ref{Int64})::Cint)

b, x = K * ones(n), zeros(n)
check(@ccall treekkt.treekkt_solve(factor[]::Int64, 1::Int32, b::Ptr{Float64}, x::Ptr{Float64})::Cint)
for handle in (factor, analysis)
    check(@ccall treekkt.treekkt_free(handle[]::Int64)::Cint)
end
println("L has $(entries[]) entries")
@assert norm(x .- 1, Inf) < 1e-8
