! Factor and solve from Fortran, through the C library.
!
!     treekkt c-library --output lib
!     gfortran factor_from_fortran.f90 -Llib -Wl,-rpath,"$PWD/lib" -ltreekkt && ./a.out
program factor_from_fortran
    use, intrinsic :: iso_c_binding
    implicit none

    interface
        integer(c_int) function treekkt_analyze(n, column_start, row_index, permutation, analysis) bind(c)
            import
            integer(c_int32_t), value :: n
            integer(c_int32_t), intent(in) :: column_start(*), row_index(*)
            integer(c_int32_t), intent(in), optional :: permutation(*)
            integer(c_int64_t), intent(out) :: analysis
        end function
        integer(c_int) function treekkt_count_fill(analysis, entries) bind(c)
            import
            integer(c_int64_t), value :: analysis
            integer(c_int64_t), intent(out) :: entries
        end function
        integer(c_int) function treekkt_factorize(analysis, values, kind, factor) bind(c)
            import
            integer(c_int64_t), value :: analysis
            real(c_double), intent(in) :: values(*)
            integer(c_int), value :: kind
            integer(c_int64_t), intent(out) :: factor
        end function
        integer(c_int) function treekkt_solve(factor, count, b, x) bind(c)
            import
            integer(c_int64_t), value :: factor
            integer(c_int32_t), value :: count
            real(c_double), intent(in) :: b(*)
            real(c_double), intent(out) :: x(*)
        end function
        integer(c_int) function treekkt_free(handle) bind(c)
            import
            integer(c_int64_t), value :: handle
        end function
        type(c_ptr) function treekkt_last_error() bind(c)
            import
        end function
        integer(c_int) function puts(text) bind(c)
            import
            type(c_ptr), value :: text
        end function
    end interface

    integer, parameter :: scenarios = 1000, n = 1 + 2 * scenarios, quasidefinite = 0
    integer(c_int32_t) :: column_start(0:n), row_index(n + 2 * scenarios)
    real(c_double) :: values(n + 2 * scenarios), b(0:n - 1) = 0, x(n)
    integer(c_int64_t) :: analysis, factor, entries
    integer :: stored = 0, j, s

    ! The lower triangle of a two-stage KKT matrix: one shared column, and a column and a row for each scenario.
    ! The library counts from 0.
    do j = 0, n - 1
        column_start(j) = stored
        call add(j, j, merge(0.1d0, -10d0, j > scenarios))
        do s = 1, scenarios
            if (j == 0) call add(scenarios + s, j, 1 + 0.001d0 * s)
            if (j == s) call add(scenarios + s, j, -1d0)
        end do
    end do
    column_start(n) = stored

    call check(treekkt_analyze(n, column_start, row_index, analysis=analysis))
    call check(treekkt_count_fill(analysis, entries))
    call check(treekkt_factorize(analysis, values, quasidefinite, factor))
    call check(treekkt_solve(factor, 1, b, x))
    call check(treekkt_free(factor))
    call check(treekkt_free(analysis))
    print "(a, i0, a)", "L has ", entries, " entries"
    if (.not. all(abs(x - 1) < 1d-8)) error stop "the solution is wrong"

contains

    ! b becomes K times a vector of ones.
    subroutine add(row, column, entry)
        integer, intent(in) :: row, column
        real(c_double), intent(in) :: entry
        stored = stored + 1
        row_index(stored) = row
        values(stored) = entry
        b(row) = b(row) + entry
        if (row /= column) b(column) = b(column) + entry
    end subroutine

    subroutine check(status)
        integer(c_int), intent(in) :: status
        if (status == 0) return
        if (puts(treekkt_last_error()) < 0) print *, "error", status
        error stop
    end subroutine
end program
